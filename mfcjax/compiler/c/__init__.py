"""The second writer: a JAX function of scalars as statements in C99, for people to read and small processors to run.

tracing   the function becomes a graph, without what C's `math.h` and bounded loops cannot say
plain     marks go, and so does what finite inputs and the `spans` of whole numbers make needless
staging   what depends on some of the inputs alone is set apart, to be computed once
finite    the few tests that show many values to be finite
writer    a schedule as statements, in the `expressions` and under the `names` that C allows
"""
