"""Local solvers, and the multipliers at their solutions."""
