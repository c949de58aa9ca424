"""The four solvers, and what they change in GDPopt's and MindtPy's frames."""
