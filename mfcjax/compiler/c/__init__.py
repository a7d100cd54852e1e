"""The second writer: a JAX function of scalars as statements in C99, for people to read and small processors to run.

tracing       the function becomes a graph, without what C's `math.h` and bounded loops cannot say
analysis      the ranges of its whole numbers, what can be computed once, and what must be tested for being finite
narrowing     for float32: sums that lose no increment, and constants within its range
expressions   one operation, with the casts and brackets that it needs
writer        a schedule as statements, under names that C allows
"""
