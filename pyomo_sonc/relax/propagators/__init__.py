"""Bound tightening."""
