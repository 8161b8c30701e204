"""Kernels: JAX functions that become one piece of machine code on a CPU.

`_kernel` makes a function opaque to JAX's transformations, and `_lowering` chooses who compiles it.
`replay` turns its jaxpr into a `graph` of scalars, loops and flat arrays, which `codegen` writes as
LLVM code for one batch member, or for several in the lanes of a vector.
"""
