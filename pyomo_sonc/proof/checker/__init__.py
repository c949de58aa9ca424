"""Checks certificates in exact arithmetic. It imports the standard library and nothing else."""
