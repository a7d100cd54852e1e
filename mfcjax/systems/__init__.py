"""Plants, the controller's model of a plant, references and the closed loop.

channels                  several inputs and outputs: their names, and the solve with the decoupling matrix
plant, forms, linear      the plant and the model; a user's plant in the two usual forms; linear ones
linear_degree             a linear system's relative degree, in spite of rounding
realisation               a state space for a matrix of transfer functions, and its normal form
controller, references    what the loop asks of a law, and what the output should do
hardware                  the actuator and the control unit
loop, start, piecewise    all of them wired together; where a run starts; functions of time that jump
logged                    a signal that drives the plant and is not commanded
metrics, stretch          the metrics, and the signal over one step that they are computed from
parameters, catalogue     parameters by name, and why a number may be none
diagnosis, signatures     checks of a user's equations and methods
singular                  roots and powers that can be differentiated at rest
"""
