"""Kernels are dear to compile, so the tests share them: through the disk cache, across processes too."""

import gc
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
from hypothesis import settings

if "MFCJAX_CACHE" not in os.environ:  # xdist's workers inherit it
    _cache = tempfile.TemporaryDirectory(prefix="mfcjax-kernels-")
    os.environ["MFCJAX_CACHE"] = _cache.name
os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"  # XLA's programs run once here, so compiling is all their cost
gc.set_threshold(2_000_000)  # JAX's caches hold millions of objects, and each full collection walks them all
settings.register_profile("seeded", derandomize=True, database=None, deadline=None)
settings.load_profile("seeded")

ROOT = Path(__file__).parents[1]


@pytest.fixture
def cycles():
    folder = ROOT.parent / "shared" / "cycles"
    if not folder.is_dir():
        pytest.skip("the public drive cycles are not in ../shared/cycles")
    return folder


@pytest.fixture
def command(tmp_path):
    """Run `mfcjax` in a process of its own, in the test's folder."""

    def run(*arguments, wait=True, env=None, **options):
        line = [sys.executable, "-m", "mfcjax", *map(str, arguments)]
        options |= {"cwd": tmp_path, "env": os.environ | (env or {}), "text": True}
        if not wait:
            return subprocess.Popen(line, stdout=subprocess.PIPE, stderr=subprocess.PIPE, **options)
        return subprocess.run(line, capture_output=True, timeout=500, **options)

    return run
