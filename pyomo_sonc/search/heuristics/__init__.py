"""Primal heuristics, and the scheduler that calls them."""
