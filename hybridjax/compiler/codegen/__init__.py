"""Turns a graph into machine code that XLA can call."""
