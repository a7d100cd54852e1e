"""Kernels are dear to compile, so the tests share them: through the disk cache, across processes too."""

import functools
import gc
import importlib.metadata
import os
import signal
import tempfile
from pathlib import Path

import pytest
from hypothesis import settings

if "MFCJAX_CACHE" not in os.environ:  # xdist's workers inherit it
    _cache = tempfile.TemporaryDirectory(prefix="mfcjax-kernels-")
    os.environ["MFCJAX_CACHE"] = _cache.name
# XLA's programs run once here, so compiling is all their cost. One test of the real loop has its defaults.
os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
if importlib.metadata.version("jaxlib").startswith("0.10."):  # a flag that XLA does not know ends the process
    os.environ["XLA_FLAGS"] = "--xla_cpu_use_fusion_emitters=false"  # this halves the time to compile
os.environ["MFCJAX_VERIFY"] = "1"  # the compiler checks the result of each pass
os.environ["OPENBLAS_NUM_THREADS"] = "1"  # its idle threads spin, on cores that the other tests need
gc.set_threshold(2_000_000)  # JAX's caches hold millions of objects, and each full collection walks them all
signal.signal(signal.SIGINT, signal.default_int_handler)  # a job in the background starts with it ignored
settings.register_profile("seeded", derandomize=True, database=None, deadline=None)
settings.load_profile("seeded")

ROOT = Path(__file__).parents[1]


def pytest_sessionfinish():
    gc.freeze()  # or pytest and the interpreter would walk all objects several times on the way out


@pytest.fixture(scope="module")
def no_unasked_margins():
    """They take a kernel of their own for each loop. So tests of other matters go without them."""
    from mfcjax.analysis.margins import Margins

    with pytest.MonkeyPatch.context() as patch:
        for kind in ("sweep", "tuning"):
            patch.setattr(f"mfcjax.study.{kind}.report_margins", lambda *_: None)
        patch.setattr("mfcjax.exporting.design.Design.margins", Margins({}, {}, 0.0, 0.0))
        yield


@pytest.fixture(scope="module", autouse=True)
def brief_single_runs(request):
    """In the tests of loops and plants, LLVM does not optimise the kernels of `simulate`. In all others it does."""
    from mfcjax.batch.kernel import Request

    with pytest.MonkeyPatch.context() as patch:
        if request.path.parent.name in ("loop", "several", "systems"):
            patch.setattr("mfcjax.single_run.Request", functools.partial(Request, is_brief=True))
        yield


@pytest.fixture
def cycles():
    folder = ROOT.parent / "shared" / "cycles"
    if not folder.is_dir():
        pytest.skip("the public drive cycles are not in ../shared/cycles")
    return folder
