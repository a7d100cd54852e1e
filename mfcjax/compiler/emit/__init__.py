"""From a schedule to LLVM IR in which each scalar is a vector, with a run in each lane.

emitter   the schedule's steps: arithmetic, blocks that can be skipped, and loops
storage   what lies in memory: inputs, results, tables, buffers and the routines' matrices
builder   the lines of one function, and the names and types of its values
frame     the fixed text around them, with the calling convention
"""
