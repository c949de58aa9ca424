"""Exponentials, logarithms and real powers."""
