"""Global optimisation of polynomial Pyomo models with SONC bounds."""
