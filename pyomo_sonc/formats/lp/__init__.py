"""The LP format of CPLEX and Gurobi, and the grammar that PIP shares with it."""
