"""The loop about its equilibrium: how stable it is, with no run.

linearise    the equilibrium, and the `LinearLoop` there, by JAX within a kernel
poles        that loop's poles and stability margin, by NumPy, whether it is continuous or sampled
long_delay   the slowest poles, where a lone input's dead time has too many samples for a matrix
"""
