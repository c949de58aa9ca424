"""Bounds, cuts and conflicts for GDPopt's and MindtPy's loops."""
