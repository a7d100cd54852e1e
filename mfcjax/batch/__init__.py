"""Many runs: drawing them, compiling their kernels, running them, and storing their results."""
