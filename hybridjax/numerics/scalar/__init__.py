"""Rewrites a function of small arrays as straight-line scalar code, for XLA's CPU backend.

`_replay` turns a jaxpr into a `_graph` of scalars, using the `_rules` of each primitive, and
`_emit` turns the live part of that graph back into JAX's loops and branches, around `_block`s.
"""
