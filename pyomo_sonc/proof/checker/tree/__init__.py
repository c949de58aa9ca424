"""Checks version 3, the proof of a whole search. docs/certificates.md states its rules."""
