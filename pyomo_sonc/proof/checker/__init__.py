"""Checks certificates in exact arithmetic. It imports nothing that helps to find them."""
