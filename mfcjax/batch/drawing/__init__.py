"""Which runs a study has: its grid, and its draws."""
