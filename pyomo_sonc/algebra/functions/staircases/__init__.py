"""Functions with whole values."""
