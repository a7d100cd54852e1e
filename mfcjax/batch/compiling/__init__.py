"""A kernel for each controller: its key, its two back ends, and the cache."""
