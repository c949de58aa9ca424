"""The master problem, and the MIP solvers that it goes to."""
