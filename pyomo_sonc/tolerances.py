"""The tolerances that several modules share, each with the reason for its size."""

FEASIBILITY_TOLERANCE = 1e-6
"""By how much a returned point may miss a constraint. It is what other solvers allow."""

SEARCH_TOLERANCE = 1e-8
"""What the search asks of a point where it can, so that its objective owes little to a miss."""

NEAR_MISS = 1e-9
"""A row that is missed by less, relative to its scale, proves nothing infeasible.

Data such as 0.333333333 are rounded before they reach us. It is below `SEARCH_TOLERANCE`, so that
a point of a box that cannot be ruled out is accepted.
"""

LARGEST_NEAR_MISS = 0.2 * FEASIBILITY_TOLERANCE
"""No larger miss is a near one, however large the side: a point with twice as much is accepted."""

INTEGRALITY_TOLERANCE = 1e-6
"""A computed value this close to a whole number counts as one. It is above any LP's own error."""
