"""A compiler from a JAX function to machine code that computes it for several inputs at once, one in each lane.

It knows nothing of control or of differential equations. The way of a function:

    translate (with rules/ and arrays)   its jaxpr becomes a graph of scalars
    differentiate                        the graph gains the derivatives that `derivative` recorded
    optimise (with elementary/)          cheaper arithmetic; sin, exp and the like become polynomials
    emit, machine                        LLVM IR, and machine code
    program                              all of that in one call, and the calling convention
"""

import mfcjax._float64  # noqa: F401
