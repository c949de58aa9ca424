"""The solver `sonc_bb`, in both of Pyomo's interfaces."""
