"""Many runs: grids and draws, compiled kernels, blocks over cores, devices or a cluster, and the store."""
