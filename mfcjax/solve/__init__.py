"""One differentiable run. From the outside in:

evaluate, options        all that is asked of a run, and how it is solved
run                      the loop over breakpoints
segment                  from one breakpoint to the next, with the step size control
step, watch, rules       one step and its error; the running metrics and the error bounds; their constants
attempt                  the step itself, by Rodas4 or any diffrax solver
rosenbrock, rodas4       Rodas4's formulas, and the same as a diffrax solver
smooth, linear           the loop as an ODE on a vector, and the linear solves with its Jacobian
sampled/                 the same loop under a sampled controller
stability/               the linearised loop, its poles and its stability margin
margins/                 the phase, gain and delay margins and the sensitivity peak, at their worst over the run
agreement                the check of a run by a second solve
switches, differences    equations that jump, and their slopes
"""
