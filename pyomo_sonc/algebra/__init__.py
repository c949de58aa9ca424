"""Polynomials, problems and intervals."""
