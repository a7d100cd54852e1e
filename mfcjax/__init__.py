"""A fast batch simulator for high-gain model-following control. Importing it turns on JAX's float64.

`__init__.pyi` lists the public names. Each is imported on first use: a single run needs neither xarray nor matplotlib.
"""

import jax
import lazy_loader

import mfcjax.base.process  # noqa: F401 (it notes the state of the source files now)

jax.config.update("jax_enable_x64", True)  # at ε = 0.001 the tracking error is a millionth of the output

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
