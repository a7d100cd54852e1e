"""Compiled kernels, kept in memory and on disk. A cache that fails only costs time."""

import collections
import contextlib
import functools
import hashlib
import importlib.metadata
import os
import pickle
import platform
import sys
import time
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import jax
import platformdirs

from mfcjax.base import process
from mfcjax.batch.checkpoints import PARTIAL, replacing

PACKAGES = ("mfcjax", "jax", "jaxlib", "diffrax", "equinox", "optax", "numpy", "scipy", "xarray")
_OPTIONAL = ("llvmlite", "lineax", "optimistix")
_TRACED = ("jax", "jaxlib", "diffrax", "equinox", "lineax", "optimistix", "numpy")
_MOST_FILES = 200  # of each kind
_MOST_BYTES = 2**29  # of all the files of a kind
_ABANDONED_AFTER = 3600  # seconds; no writer that is alive takes so long
_AFTER_KERNELS = ("analysis", "files", "plot", "reports", "results", "study", "cli.py", "single_run.py")
"""No kernel holds code of theirs, so an edit to them keeps the cache."""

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
    for name in _OPTIONAL:
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            found[name] = importlib.metadata.version(name)
    return found


def _files(stamps: dict[Path, Any], but: tuple[str, ...]) -> dict[Path, Any]:
    return {path: stamp for path, stamp in stamps.items() if path.relative_to(process.ROOT).parts[0] not in but}


def _is_as_imported(but: tuple[str, ...]) -> bool:
    return _files(process.stamps(), but) == _files(process.STAMPS, but)


@functools.cache
def sources(but: tuple[str, ...] = _AFTER_KERNELS) -> str:
    """Identifies mfcjax's source, which a checkout may edit. Line ends may differ between machines.

    After an edit, this process may run any mixture of old and new files, and is like no other.
    """
    with contextlib.suppress(OSError):
        paths = sorted(_files(process.STAMPS, but), key=lambda path: path.parts)
        found = digest(*(path.read_bytes().replace(b"\r", b"") for path in paths))
        if _is_as_imported(but):
            return found
    return uuid.uuid4().hex


@functools.cache
def _running_versions() -> list[str | None]:
    """A package may have been updated since it was imported."""
    installed = (name for name in _TRACED if name in versions())
    return [getattr(sys.modules.get(name), "__version__", versions()[name]) for name in installed]


def software(but: tuple[str, ...] = _AFTER_KERNELS) -> str:
    """Identifies the code that a kernel is made by."""
    return digest(versions(), _running_versions(), sources(but))


def _path(key: str, suffix: str = "kernel") -> Path:
    return Path(os.environ.get("MFCJAX_CACHE") or platformdirs.user_cache_dir("mfcjax")) / f"{key}.{suffix}"


def full_key(*parts: Any) -> str:
    """The key of something compiled from what `parts` identify, by this software in its present settings."""
    config: Any = jax.config
    settings = platform.python_version(), config.jax_default_prng_impl, config.jax_threefry_partitionable
    return digest(*parts, software(), settings)


def _read(key: str, suffix: str) -> Any:
    """Raises if it is absent, unreadable or damaged in any way."""
    content = _path(key, suffix).read_bytes()
    if digest(key, content[32:]).encode() != content[:32]:
        raise ValueError("damaged")
    with contextlib.suppress(OSError):
        _path(key, suffix).touch()
    return pickle.loads(content[32:])


def _write(key: str, suffix: str, stored: Callable[[], Any]) -> None:
    """Nothing depends on its success."""
    with contextlib.suppress(Exception):
        content, path = pickle.dumps(stored()), _path(key, suffix)
        if len(content) < _MOST_BYTES and _is_as_imported(_AFTER_KERNELS):  # the key may be older than an edit
            path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            with replacing(path) as temporary:
                temporary.write_bytes(digest(key, content).encode() + content)
            _tidy(path.parent, suffix)


def find(key: str, load: Callable[[Any], T]) -> T | None:
    """What was kept under `key`. `load` makes it of what was stored on disk."""
    if key not in _loaded:
        with contextlib.suppress(Exception):
            _loaded[key] = load(_read(key, "kernel"))
            counts["loaded"] += 1
    return _loaded.get(key)


def keep(key: str, compiled: T, stored: Callable[[], Any]) -> T:
    """Remember something newly `compiled`, and put what `stored` gives on disk."""
    _loaded[key] = compiled
    counts["compiled"] += 1
    _write(key, "kernel", stored)
    return compiled


def remembered(key: str, work_out: Callable[[], str]) -> str:
    """Another key, which is slow to work out."""
    if key not in _loaded:
        with contextlib.suppress(Exception):
            _loaded[key] = _read(key, "key")
    if key not in _loaded:
        _loaded[key] = work_out()
        _write(key, "key", lambda: _loaded[key])
    return _loaded[key]


def _newest_first(folder: Path, pattern: str) -> list[tuple[Path, os.stat_result]]:
    found = []
    for path in folder.glob(pattern):
        with contextlib.suppress(OSError):  # another process may be tidying too
            found.append((path, path.stat()))
    return sorted(found, key=lambda entry: -entry[1].st_mtime)


def _tidy(folder: Path, suffix: str) -> None:
    """Remove the files that were used longest ago, and what writers that were killed have left."""
    total = 0
    for count, (path, status) in enumerate(_newest_first(folder, f"*.{suffix}"), start=1):
        total += status.st_size
        if count > _MOST_FILES or total > _MOST_BYTES:
            path.unlink(missing_ok=True)
    for path, status in _newest_first(folder, f".*.{suffix}.*{PARTIAL}"):
        if time.time() - status.st_mtime > _ABANDONED_AFTER:
            path.unlink(missing_ok=True)
