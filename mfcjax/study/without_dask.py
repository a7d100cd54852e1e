"""Wherever dask is installed, xarray up to 2026.9 imports it, which takes longer than most studies."""

import contextlib
import importlib.metadata
import sys
from collections.abc import Iterator


@contextlib.contextmanager
def dask_hidden(wanted: bool = True) -> Iterator[None]:
    """As if it were not installed, unless it has been imported. A later xarray would take the stand-in for dask."""
    year, month = map(int, importlib.metadata.version("xarray").split(".")[:2])
    hidden = {"dask", "distributed"} - sys.modules.keys() if wanted and (year, month) <= (2026, 9) else set()
    sys.modules.update(dict.fromkeys(hidden))  # pyright: ignore
    try:
        yield
    finally:
        for name in hidden:
            del sys.modules[name]
