"""The sampled loop.

step_function   the controller, from one sample to the next
unit            what surrounds it: the clock, the reference, the commands on their way
between         the plant under a held command, and the cheap step
samples         the run from sample to sample, with Rodas4 where that step will not do
"""
