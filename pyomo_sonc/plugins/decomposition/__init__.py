"""GDPopt's and MindtPy's algorithms, with SONC bounds and cuts in their loops."""
