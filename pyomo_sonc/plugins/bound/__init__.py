"""`sonc.bound`, `dual_bound` and `verify`."""
