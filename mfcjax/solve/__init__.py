"""One differentiable run: the solver, the running metrics and the loop over breakpoints."""
