"""The processes that fill the command's cache of kernels."""

import contextlib
import os
import signal
import subprocess
import sys
import time

import pytest
from conftest import ROOT

import mfcjax
from mfcjax.study.output_folder import Folder
from mfcjax.study.progress import Monitor

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks")

STUDY = """
scenario = "acceleration"
metrics = ["stability_margin"]
sweep.controller = ["mfc", "single_loop"]
"""
COMMAND = """
import os, sys, time
os.environ["OPENBLAS_NUM_THREADS"] = "1"
sys.argv = ["mfcjax", "run", "study.toml", "--out", "out"]
os.sched_getaffinity = lambda _: range(2)
from mfcjax import cli
from mfcjax.batch.compiling import native
command, source = os.getpid(), native.source

def traced(kernel):
    with open("traced", "a") as file:
        print("command" if os.getpid() == command else "copy", file=file)
    if os.getpid() != command:
        {in_the_copy}
    return source(kernel)

native.source = traced
{before}
cli.main()
"""


@contextlib.contextmanager
def command(folder, before="", in_the_copy="pass"):
    (folder / "study.toml").write_text(STUDY)
    environment = os.environ | {"PYTHONPATH": str(ROOT), "MFCJAX_CACHE": str(folder / "cache")}
    script = COMMAND.format(before=before, in_the_copy=in_the_copy)
    with subprocess.Popen([sys.executable, "-c", script], cwd=folder, env=environment, process_group=0) as process:
        try:
            yield process
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def tracers(folder):
    return sorted((folder / "traced").read_text().split()) if (folder / "traced").exists() else []


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({"before": "import signal; signal.signal(signal.SIGCHLD, signal.SIG_IGN)"}, ["command", "copy"]),
        ({"in_the_copy": "os._exit(1)"}, ["command", "command", "copy"]),
        ({"before": "import jax; jax.numpy.ones(2)"}, ["command", "command"]),
    ],
    ids=["shared, even with SIGCHLD ignored", "the copy dies", "JAX has threads"],
)
def test_kernels_are_shared_out_where_that_is_safe(tmp_path, changes, expected):
    with command(tmp_path, **changes) as process:
        assert process.wait(120) == 0
    assert tracers(tmp_path) == expected
    margins, car = mfcjax.load(tmp_path / "out")["stability_margin"], mfcjax.cruise.acceleration()
    alone = mfcjax.sweep(car, {"controller": ["mfc", "single_loop"]}, metrics=["stability_margin"])
    assert margins.values.tolist() == alone["stability_margin"].values.tolist()


def test_a_copy_that_outlives_the_command_does_not_hold_its_folder(tmp_path):
    with command(tmp_path, in_the_copy="time.sleep(120)") as process:
        while "copy" not in tracers(tmp_path):
            assert process.poll() is None
            time.sleep(0.05)
        with pytest.raises(BlockingIOError), Folder.locked(tmp_path / "out", Monitor(talkative=False)):
            pass
        process.kill()
        process.wait()
        with Folder.locked(tmp_path / "out", Monitor(talkative=False)) as folder:
            assert not folder.holds()
