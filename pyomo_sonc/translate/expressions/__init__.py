"""From one Pyomo expression to polynomials and definitions."""
