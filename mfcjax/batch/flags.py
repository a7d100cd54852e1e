"""The XLA settings that make the CPU kernels about twice as fast."""

import functools
import importlib.metadata
import os
import sys
import warnings
from typing import Any

# Compile a whole loop into one function, instead of dispatching each of its operations.
_OPTION = "--xla_backend_extra_options"
_WHOLE_LOOPS = "xla_cpu_small_while_loop_byte_threshold=1000000000"


@functools.cache
def _tried() -> bool:
    """XLA ends the process on a flag that it does not know."""
    return importlib.metadata.version("jaxlib") in ("0.10.2", "0.12.1")


def use_fast_flags() -> bool:
    """Set the XLA flag for fast CPU kernels, and say whether it is in force.

    Call it before JAX first computes anything. It holds for all JAX code in the process. Nothing is set on a
    jaxlib that mfcjax was not tried with, or if `XLA_FLAGS` has `--xla_backend_extra_options` already.
    """
    current = os.environ.get("XLA_FLAGS", "")
    if _OPTION in current or not _tried():
        return _WHOLE_LOOPS in current
    bridge = sys.modules.get("jax._src.xla_bridge")  # JAX has no public way to ask
    if bridge and bridge.backends_are_initialized():
        warnings.warn("JAX has started, so use_fast_flags() comes too late. Call it first.", stacklevel=2)
        return False
    os.environ["XLA_FLAGS"] = f"{current} {_OPTION}={_WHOLE_LOOPS}".strip()
    return True


def compiler_options(lowered: Any, device: Any) -> dict[str, Any]:
    """512-bit vectors, but not for code with an arctangent: at that width jaxlib 0.10.2 gets it wrong.

    That is also why the width is chosen for each kernel, and not by a flag for the whole process.
    """
    if device.platform != "cpu" or not _tried():
        return {}
    return {"xla_cpu_prefer_vector_width": 256 if ".atan" in lowered.as_text() else 512}
