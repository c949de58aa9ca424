"""The LP's columns and its permanent rows."""
