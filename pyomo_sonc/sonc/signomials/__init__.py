"""Real exponents: what makes powers and exponentials one kind of term."""
