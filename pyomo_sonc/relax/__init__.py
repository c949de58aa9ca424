"""The lifted linear relaxation."""
