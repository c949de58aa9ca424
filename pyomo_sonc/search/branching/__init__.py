"""Branching rules, and the scores that they share."""
