"""What Pyomo registers: the solvers and the transformation."""
