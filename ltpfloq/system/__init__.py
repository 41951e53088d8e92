"""Periodic systems: their coefficients, their distribution over ranks, and input checks."""
