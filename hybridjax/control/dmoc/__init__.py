"""Discrete mechanics and optimal control: collocation through a given sequence of events."""
