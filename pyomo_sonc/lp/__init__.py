"""LP and MIP back ends, and the safe bounds that follow from their answers."""
