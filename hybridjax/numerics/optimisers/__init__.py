"""Constrained optimisation by the augmented Lagrangian method, banded or dense."""
