"""The XLA flags that make the CPU kernels about twice as fast."""

import importlib.metadata
import os
import sys
import warnings

_TRIED = ("0.10.2", "0.12.1")  # XLA ends the process on a flag that it does not know
_FLAGS = {
    "--xla_cpu_prefer_vector_width": "512",
    # Compile a whole loop into one function, instead of dispatching each of its operations.
    "--xla_backend_extra_options": "xla_cpu_small_while_loop_byte_threshold=1000000000",
}


def use_fast_flags() -> bool:
    """Set the XLA flags for fast CPU kernels, and say whether they are in force.

    Call it before JAX first computes anything. The flags hold for all JAX code in the process. Those that
    are in `XLA_FLAGS` already stay as they are, and none is set on a jaxlib that mfcjax was not tried with.
    """
    current = os.environ.get("XLA_FLAGS", "")
    missing = [f"{flag}={value}" for flag, value in _FLAGS.items() if flag not in current]
    if not missing:
        return True
    if importlib.metadata.version("jaxlib") not in _TRIED:
        return False
    bridge = sys.modules.get("jax._src.xla_bridge")  # JAX has no public way to ask
    if bridge and bridge.backends_are_initialized():
        warnings.warn("JAX has started, so use_fast_flags() comes too late. Call it first.", stacklevel=2)
        return False
    os.environ["XLA_FLAGS"] = " ".join([current, *missing]).strip()
    return True
