"""Compiled kernels, kept in memory and on disk. A cache that fails only costs time."""

import collections
import contextlib
import functools
import hashlib
import importlib.metadata
import os
import pickle
import platform
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import platformdirs
from jax.experimental import serialize_executable

from mfcjax.batch.atomic import replacing
from mfcjax.batch.flags import compiler_options

PACKAGES = ("mfcjax", "jax", "jaxlib", "diffrax", "equinox", "optax", "numpy", "scipy", "xarray")
_MOST_FILES = 200
_AFTER_KERNELS = ("analysis", "plot", "reports", "study", "cli.py")  # no kernel holds code of theirs

_loaded: dict[str, Any] = {}
_locks: dict[str, threading.Lock] = collections.defaultdict(threading.Lock)
counts = collections.Counter[str]()
"""How many kernels this process has `compiled`, and how many it has `loaded` from disk."""


def digest(*parts: Any) -> str:
    """A hash of bytes, and of anything else by its `repr`."""
    total = hashlib.sha256()
    for part in parts:
        total.update(hashlib.sha256(part if isinstance(part, bytes) else repr(part).encode()).digest())
    return total.hexdigest()[:32]


@functools.cache
def versions() -> dict[str, str]:
    return {name: importlib.metadata.version(name) for name in PACKAGES}


@functools.cache
def software(but: tuple[str, ...] = _AFTER_KERNELS) -> str:
    """Identifies the code that a kernel is made by. It covers mfcjax's source, which a checkout may edit."""
    root = Path(__file__).parents[1]
    sources = sorted(path for path in root.rglob("*.py") if path.relative_to(root).parts[0] not in but)
    return digest(versions(), *(path.read_bytes() for path in sources))


@functools.cache
def _processor() -> str:
    """Machines that share a home folder may not share an instruction set."""
    with contextlib.suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        return next(line for line in lines if line.startswith(("flags", "Features")))
    return platform.node() + platform.processor()


def _folder() -> Path:
    return Path(os.environ.get("MFCJAX_CACHE") or platformdirs.user_cache_dir("mfcjax"))


def _read(path: Path, device: Any) -> Any:
    content = path.read_bytes()
    if digest(path.name, content[32:]).encode() != content[:32]:
        raise ValueError("damaged")
    binary, in_tree, out_tree = pickle.loads(content[32:])
    if b"lapack_" in binary:  # jaxlib links LAPACK only when it first lowers a call to it
        jax.jit(jnp.linalg.inv).lower(np.eye(2))
    with contextlib.suppress(OSError):
        path.touch()
    return serialize_executable.deserialize_and_load(binary, in_tree, out_tree, device.client, [device])


def _write(path: Path, kernel: Any) -> None:
    content = pickle.dumps(serialize_executable.serialize(kernel))
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    with replacing(path) as temporary:
        temporary.write_bytes(digest(path.name, content).encode() + content)
    for unused in sorted(path.parent.glob("*.kernel"), key=os.path.getmtime)[:-_MOST_FILES]:
        unused.unlink()


def compiled(key: str, function: Callable[..., Any], args: Any, device: Any) -> Any:
    """`function` compiled for `device` and for arguments like `args`. `key` must identify what it computes."""
    shapes = jax.tree.map(lambda x: (x.shape, str(x.dtype)), args)
    settings = [os.environ.get("XLA_FLAGS"), platform.python_version(), jax.config.jax_default_prng_impl]  # pyright: ignore
    key = digest(
        key, shapes, software(), settings, _processor(), device.client.platform_version, device.device_kind, device.id
    )
    with _locks[key]:
        if key not in _loaded:
            path = _folder() / f"{key}.kernel"
            try:
                _loaded[key] = _read(path, device)
                counts["loaded"] += 1
            except Exception:  # absent, unreadable or damaged in any way
                place = jax.sharding.make_single_device_sharding(device)
                lowered = jax.jit(function, in_shardings=place, out_shardings=place).lower(*args)
                _loaded[key] = lowered.compile(compiler_options(lowered, device))
                counts["compiled"] += 1
                with contextlib.suppress(Exception):
                    _write(path, _loaded[key])
        return _loaded[key]
