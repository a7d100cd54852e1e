"""Solving runs: one at a time, or in batches on cores, devices or a cluster."""
