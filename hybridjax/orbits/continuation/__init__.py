"""Curves of periodic orbits through parameters, and their bifurcations."""
