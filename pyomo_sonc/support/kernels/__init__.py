"""Get the kernels ready: their cache, their compilation, and Python in their place meanwhile."""
