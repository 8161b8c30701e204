"""Moreau's time-stepping, with Coulomb friction."""
