"""Importing this turns on float64: at ε = 0.001 the tracking error is a millionth of the output."""

import jax

jax.config.update("jax_enable_x64", True)
