"""A model as version 1 checkpoints read it. Frozen: never correct or improve it.

Such a file hashes the translation of its day and numbers its columns, so this package repeats
that translation, down to the order of its rounding, and imports nothing that may change.
"""
