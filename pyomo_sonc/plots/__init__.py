"""Pictures of a solve and of a polynomial. They need matplotlib, from the extra `plots`."""

from pyomo_sonc.plots.newton_polytope import plot_newton_polytope
from pyomo_sonc.plots.progress import plot_progress

__all__ = ["plot_newton_polytope", "plot_progress"]
