"""AMPL's .nl format for models, and its .sol format for solutions."""
