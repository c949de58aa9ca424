"""Reads a model for the checker of whole proofs, with none of the solver's own translation."""
