"""Ways to settle a problem without one tree for the whole of it."""
