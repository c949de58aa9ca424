"""A second search, which knows the answer, uses the checker's rules alone, and writes the proof.

It proposes steps in floating point, and the checker carries each one out. So nothing here needs a
margin for rounding, and a fault here cannot give a false proof.
"""
