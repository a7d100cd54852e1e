"""A small optimiser for straight-line scalar code, between JAX's tracing and XLA.

It lets plants be written like the paper's equations and still run like hand-tuned code. `graph` holds the
expressions, `tracing` gets them from a JAX function, and `program` hands them back to JAX.
"""
