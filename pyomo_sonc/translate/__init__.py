"""From a Pyomo model to a `Problem`, and from a point back to the model."""
