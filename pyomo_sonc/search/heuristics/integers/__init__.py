"""Heuristics for integers and disjuncts, and what they are built from."""
