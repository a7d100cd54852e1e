"""A sampled controller as C, and the proof that it is the one that was studied.

choice, design           which design a study file or its results mean
calls                    the C's three calls in JAX
law                      those as a graph: what it reads, what it keeps, what can be tuned
code                     the header and the source, from that graph
build, closed_loop       the files compiled and loaded, and the study's loop closed around them
proof                    what has moved there, and the verdict
selftest                 recorded samples, for the user's own target
result, api              the report and its figure, the files on disk, and all of it in one call
"""
