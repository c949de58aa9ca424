"""The `pyomo-sonc` command."""
