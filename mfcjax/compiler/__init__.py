"""A compiler from a JAX function to machine code that computes it for several inputs at once, one in each lane.

It knows nothing of control or of differential equations. The way of a function:

    translate, rules/, arrays   its jaxpr becomes a `graph` of scalars, whose operations `ops` lists
    differentiate               the graph gains the derivatives that `derivative` recorded
    optimise, elementary        cheaper arithmetic where no last bit decides; sin and the like as polynomials
    schedule                    the graph becomes steps, in loops and in blocks that can be skipped
    emit/, machine              LLVM IR, and machine code
    program                     all of that in one call, and the calling convention

`derivative`, `hints`, `lu` and `foreign` are JAX primitives for the function to use. `analyse` tells what depends on
what, and `verify` prints and checks a graph or a schedule. `c/` writes a graph as C99 instead.
"""
