"""Deadlines, signals, imports and the compiling of kernels."""
