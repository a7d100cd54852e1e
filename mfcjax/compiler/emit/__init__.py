"""From a schedule to LLVM IR in which each scalar is a vector, with a run in each lane.

emitter   the schedule's steps: arithmetic, blocks that can be skipped, and loops
storage   what lies in memory: inputs, results, tables, buffers and the routines' matrices
routines  the loops of a large sparse LU
builder   the lines of one function, and the fixed text around them with the calling convention
"""
