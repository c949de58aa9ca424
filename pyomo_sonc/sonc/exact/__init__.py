"""Circuits in rational arithmetic."""
