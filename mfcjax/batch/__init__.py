"""Many runs: which they are, their kernels and back ends, and the sites that solve them."""
