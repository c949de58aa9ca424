"""The best bound over all circuits, by exponential cones."""
