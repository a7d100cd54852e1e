"""A compiler from a JAX function to machine code that computes it for several inputs at once, one in each lane.

It knows nothing of control or of differential equations. The way of a function:

    translate (with rules/ and arrays)   its jaxpr becomes a graph of scalars, whose operations `ops` lists
    differentiate                        the graph gains the derivatives that `derivative` recorded
    optimise (with exact, elementary/)   cheaper arithmetic where no last bit decides; sin and the like as polynomials
    twins                                what two equal inputs would compute twice is skipped
    schedule (with order, branches)      the graph becomes steps, in loops and in blocks that can be skipped
    emit/, machine, stack                LLVM IR, machine code, and room for its frame
    program                              all of that in one call, and the calling convention

`verify` checks a graph or a schedule, and `show` prints one. `c/` writes a graph as C99 instead.
"""
