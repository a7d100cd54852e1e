"""The processes that draw the command's report."""

import io
import os
import pickle
import shutil
import subprocess
import sys

import pytest
from conftest import ROOT

from mfcjax.study import neighbours, report_process

FORKED = """
import os, pathlib, pickle, sys
sys.argv[0] = "mfcjax"
os.sched_getaffinity = lambda _: range(2)
from mfcjax.study import neighbours, report_process
with report_process.next_door() as order:
    report_process.in_this_process = None  # so this process cannot stand in
    files = order(pathlib.Path(), lambda _: None)
jobs = [lambda number=number: (number, os.getpid()) for number in range(7)]
pickle.dump((files, neighbours.shared_out(jobs, 3)), sys.stdout.buffer)
"""


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    """A folder with results, and what this process tells of them and draws."""
    folder, told = tmp_path_factory.mktemp("stored"), []
    shutil.copy(ROOT / "tests" / "data" / "format_1.nc", folder / "results.nc")
    return folder, told, report_process.in_this_process(folder, told.append)


def test_a_spawned_process_draws_the_same_without_jax(stored, tmp_path, monkeypatch):
    folder, told, files = stored
    (tmp_path / "jax.py").write_text("import os\nos._exit(1)")
    monkeypatch.syspath_prepend(tmp_path)  # the second process inherits it
    monkeypatch.setattr(report_process, "in_this_process", lambda *_: pytest.fail("the second process gave up"))
    with report_process.next_door() as order:
        assert order(folder, (heard := []).append) == files and heard == told


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks")
def test_forked_processes_share_the_figures_and_keep_their_order(stored):
    folder, _, files = stored
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    done = subprocess.run([sys.executable, "-c", FORKED], cwd=folder, env=environment, stdout=subprocess.PIPE)
    drawn, shared = pickle.loads(done.stdout)
    assert list(drawn.items()) == list(files.items()) and len(files) > 2
    assert [number for number, _ in shared] == list(range(7)) and len({process for _, process in shared}) == 3


@pytest.mark.parametrize("replies", [0, 1])
def test_the_work_of_a_process_that_dies_is_done_here(stored, monkeypatch, replies):
    folder, told, files = stored
    last_words = b"".join(map(pickle.dumps, told[:replies])) + pickle.dumps(files)[:100]
    monkeypatch.setattr(neighbours, "spawned", lambda _: neighbours.Line(io.BytesIO(last_words), io.BytesIO()))
    monkeypatch.setattr(report_process, "in_this_process", lambda _, tell: tell(*told) or files)
    with report_process.next_door() as order:
        assert order(folder, (heard := []).append) == files and heard == told
