"""Everything that touches a Pyomo model."""
