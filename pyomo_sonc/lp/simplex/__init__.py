"""A compiled simplex method for the small sparse LPs of the nodes."""
