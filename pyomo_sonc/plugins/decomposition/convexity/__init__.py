"""Proofs of convexity on Pyomo's expressions, and the tangents that they justify."""
