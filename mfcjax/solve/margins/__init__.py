"""The margins of a run: the worst, over its moments, of the loop that is frozen and linearised there.

All of it is JAX within the run's kernel, so the margins are differentiated and checked as other metrics are.

moments    which moments of a run are examined, and the worst so far
frozen     the loop's equations at one moment, as a `LinearLoop`
response   that loop's L(s), by an LU over its non-zeros
nyquist    the search along the frequency axis: stability, and where each margin lies
"""
