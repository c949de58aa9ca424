"""Terms that are convex or concave as a whole, though the steps that they are lifted in are not."""
