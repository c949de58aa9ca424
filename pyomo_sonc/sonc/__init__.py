"""The mathematics of circuits, to be read beside the paper."""
