"""Reductions of a problem, each with the way back."""
