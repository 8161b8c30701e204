"""Turns a jaxpr into a graph. Small arrays are written out as scalars, large ones get loops."""
