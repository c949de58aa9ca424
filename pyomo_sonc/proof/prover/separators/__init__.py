"""Cuts for the prover, each with the fact that justifies it."""
