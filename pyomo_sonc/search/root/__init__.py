"""The root node, and the bounds and cuts that need no more than that."""
