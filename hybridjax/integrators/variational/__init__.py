"""Variational integrators, with contacts that switch at located events."""
