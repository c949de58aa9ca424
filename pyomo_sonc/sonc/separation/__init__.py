"""Circuit cuts that an LP point violates."""
