"""Circuits, the conic and geometric programs, and certificates."""
