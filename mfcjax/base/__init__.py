"""What every other part may use. Only `float64` imports JAX."""
