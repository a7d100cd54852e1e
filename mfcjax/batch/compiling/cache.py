"""Compiled kernels, kept in memory and on disk. A cache that fails only costs time."""

import collections
import contextlib
import functools
import hashlib
import importlib.metadata
import os
import pickle
import platform
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import jax
import platformdirs

from mfcjax.batch.storing.atomic import replacing

PACKAGES = ("mfcjax", "jax", "jaxlib", "diffrax", "equinox", "optax", "numpy", "scipy", "xarray")
_MOST_FILES = 200
_AFTER_KERNELS = ("analysis", "files", "plot", "reports", "study", "cli.py")  # no kernel holds code of theirs

T = TypeVar("T")
_loaded: dict[str, Any] = {}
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
    found = {name: importlib.metadata.version(name) for name in PACKAGES}
    with contextlib.suppress(importlib.metadata.PackageNotFoundError):
        found["llvmlite"] = importlib.metadata.version("llvmlite")
    return found


@functools.cache
def sources(but: tuple[str, ...] = _AFTER_KERNELS) -> str:
    """Identifies mfcjax's source, which a checkout may edit. Line ends may differ between machines."""
    root = Path(__file__).parents[2]
    paths = sorted(root.rglob("*.py"), key=lambda path: path.parts)
    return digest(*(p.read_bytes().replace(b"\r", b"") for p in paths if p.relative_to(root).parts[0] not in but))


def software(but: tuple[str, ...] = _AFTER_KERNELS) -> str:
    """Identifies the code that a kernel is made by."""
    return digest(versions(), sources(but))


def _path(key: str) -> Path:
    return Path(os.environ.get("MFCJAX_CACHE") or platformdirs.user_cache_dir("mfcjax")) / f"{key}.kernel"


def full_key(*parts: Any) -> str:
    """The key of something compiled from what `parts` identify, by this software in its present settings."""
    config: Any = jax.config
    settings = platform.python_version(), config.jax_default_prng_impl, config.jax_threefry_partitionable
    return digest(*parts, software(), settings)


def find(key: str, revive: Callable[[Any], T]) -> T | None:
    """What was kept under `key`. `revive` makes it of what was stored on disk."""
    if key not in _loaded:
        with contextlib.suppress(Exception):  # absent, unreadable or damaged in any way
            content = _path(key).read_bytes()
            if digest(key, content[32:]).encode() == content[:32]:
                _loaded[key] = revive(pickle.loads(content[32:]))
                counts["loaded"] += 1
                _path(key).touch()
    return _loaded.get(key)


def keep(key: str, compiled: T, stored: Callable[[], Any]) -> T:
    """Remember something newly `compiled`, and put what `stored` gives on disk."""
    _loaded[key], path = compiled, _path(key)
    counts["compiled"] += 1
    with contextlib.suppress(Exception):
        content = pickle.dumps(stored())
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with replacing(path) as temporary:
            temporary.write_bytes(digest(key, content).encode() + content)
        for unused in sorted(path.parent.glob("*.kernel"), key=os.path.getmtime)[:-_MOST_FILES]:
            unused.unlink()
    return compiled
