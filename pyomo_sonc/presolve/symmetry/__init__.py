"""Permutations of the variables that leave a problem as it is."""
