"""Periodic orbits as fixed points of a return map, by Newton's method."""
