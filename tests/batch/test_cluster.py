"""A cluster of two workers on loopback. They have neither the plant's code nor our cache."""

import functools
import sys
import threading
import time
import warnings
from unittest import mock

import pytest
import workers
import xarray as xr
from distributed import Client, LocalCluster
from plants import chain
from several import levels
from typer.testing import CliRunner

import mfcjax
from mfcjax.base.errors import ClusterError
from mfcjax.batch import cluster as client_side
from mfcjax.batch import stream, worker
from mfcjax.batch.batch import Batch
from mfcjax.batch.checkpoints import Checkpoints
from mfcjax.batch.kernel import Hardware, Request
from mfcjax.cli import app
from mfcjax.study.progress import Monitor

pytestmark = pytest.mark.usefixtures("no_unasked_margins")

SAMPLE = {"plant.push": {"uniform": [0, 1]}, "plant.slope": {"uniform": [0, 1]}}
LARGE = {"samples": 1900, "seed": 3, "sweep": {"epsilon": [0.01, 0.1]}}  # 15 chunks of 256
SMALL = {"samples": 512, "solver": {"audit": 0}}
KEPT = "The finished work is kept"


class Loopback:
    def __init__(self, cluster, client, folder, cache):
        self.cluster, self.client, self.folder, self.cache = cluster, client, folder, cache
        self.processes = []

    def start(self, *names, software=None):
        count = len(self.client.nthreads()) + len(names)
        address = self.cluster.scheduler_address
        self.processes += [workers.start(address, name, self.folder, self.cache, software) for name in names]
        deadline = time.monotonic() + 80
        while len(self.client.nthreads()) < count:
            assert time.monotonic() < deadline
            time.sleep(0.01)

    def kill_a_worker_after(self, tasks):
        workers.kill_one_after(self.folder, tasks)

    @property
    def alive(self):
        return len(self.client.nthreads())


@pytest.fixture
def loopback(tmp_path_factory):
    options = {"n_workers": 0, "host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None}
    with (
        LocalCluster(**options, scheduler_kwargs={"dashboard_address": "127.0.0.1:0"}) as cluster,
        Client(cluster.scheduler_address, set_as_default=False) as client,
    ):
        cache = tmp_path_factory.getbasetemp() / "workers' kernels"
        found = Loopback(cluster, client, tmp_path_factory.mktemp("workers"), cache)
        try:
            yield found
        finally:
            for process in found.processes:
                process.kill()
                process.join()


def large(**where):
    with mock.patch.object(stream, "chunk_size", return_value=256):
        return mfcjax.monte_carlo(chain(2), SAMPLE, **LARGE, **where)


large_here = functools.cache(large)


def robust_tuning(**where):
    study = {"limits": {"precision": 0.02}, "metrics": ["peak_input", "precision"], "starts": 2, "iterations": 4}
    with warnings.catch_warnings(action="ignore", category=mfcjax.StudyWarning):  # of too few iterations
        return mfcjax.tune(chain(1), "peak_input", {"k1": [0.1, 100]}, sample=SAMPLE, **study, **SMALL, **where)


def sobol_indices(**where):
    return mfcjax.monte_carlo(chain(2), SAMPLE, sensitivity={}, sweep={"epsilon": [0.05, 0.1]}, **SMALL, **where)


def worst_case(**where):
    sample = {"plant.push": {"uniform": [1, 2]}, "settle_time": {"uniform": [25, 29]}}  # test_robustness has its kernel
    return mfcjax.monte_carlo(chain(1), sample, worst_case={"metric": "precision"}, **SMALL, **where)


@pytest.mark.parametrize(
    ("study", "table"), [(robust_tuning, "designs"), (sobol_indices, "sensitivity"), (worst_case, "worst_case")]
)
def test_an_analysis_runs_on_the_workers_and_equals_the_local_one_even_if_one_dies(loopback, study, table):
    loopback.start("first", "second")
    expected, healthy = study(), study(client=loopback.client)
    tasks = workers.tasks(loopback.folder)
    if study is sobol_indices:
        assert sum(runs for runs, _ in tasks) == 2 * 512 * (1 + len(SAMPLE) + 2)
    else:
        assert sum(with_gradients for _, with_gradients in tasks) > len(tasks) / 2

    loopback.kill_a_worker_after(2 * len(tasks) // 3)
    bereaved = study(client=loopback.client)
    assert loopback.alive == 1
    for found in (healthy, bereaved):
        xr.testing.assert_equal(found, expected)
        assert mfcjax.findings(found)[table] == mfcjax.findings(expected)[table]


def test_killing_a_worker_in_mid_study_changes_nothing(loopback):
    loopback.start("first", "second")
    loopback.kill_a_worker_after(4)
    xr.testing.assert_equal(large(client=loopback.client), large_here())
    assert loopback.alive == 1
    counts = loopback.client.submit(workers.kernel_counts).result()
    assert counts.total() == 1  # the survivor got its kernel once


def in_mid_study(monkeypatch, mishap):
    """Let it happen when the study has stored two chunks."""
    write, written = Checkpoints.write, []

    def watched(*arguments):
        written.append(write(*arguments))
        if len(written) == 2:
            mishap()

    monkeypatch.setattr(Checkpoints, "write", watched)


def assert_it_goes_on(out, monkeypatch):
    said = []
    monkeypatch.setattr(Monitor, "say", lambda _, message: said.append(message))
    monkeypatch.setattr(
        "mfcjax.study.output_files.write_report", lambda *_: ""
    )  # drawing takes longer than all the rest
    assert 2 <= (kept := len(list(out.glob(".mfcjax/*/*.npz")))) < 15
    xr.testing.assert_equal(large(out=out), large_here())
    assert f"Went on from {kept} finished pieces of an interrupted run." in said


def test_a_study_of_several_inputs_is_interrupted_on_the_workers_and_resumed(loopback, tmp_path, monkeypatch):
    def interrupt():
        raise KeyboardInterrupt

    def study(**where):
        axes = {"epsilon": {"log": [0.05, 0.5], "n": 1024}}
        return mfcjax.sweep(levels(), axes, metrics=["peak_input", "precision"], **where)

    loopback.start("first")
    monkeypatch.setattr(stream, "chunk_size", lambda *_: 256)
    monkeypatch.setattr("mfcjax.study.output_files.write_report", lambda *_: "")
    in_mid_study(monkeypatch, interrupt)
    with pytest.raises(KeyboardInterrupt):
        study(client=loopback.client, out=tmp_path)
    assert 2 <= len(list(tmp_path.glob(".mfcjax/*/*.npz"))) < 4
    xr.testing.assert_equal(study(client=loopback.client, out=tmp_path), study())


@pytest.mark.parametrize(("software", "named"), [("other jax", "jax 0.0.1"), ("older", "another version of mfcjax")])
def test_a_late_joiner_with_other_software_is_named(loopback, tmp_path, monkeypatch, software, named):
    def replace_the_worker():
        loopback.start("late", software=software)
        loopback.processes[0].kill()

    loopback.start("first")
    in_mid_study(monkeypatch, replace_the_worker)
    with pytest.raises(mfcjax.InputError, match=f"The worker late has .*{named}.*but this machine has.*{KEPT}"):
        large(client=loopback.client, out=tmp_path)
    assert_it_goes_on(tmp_path, monkeypatch)


def test_a_task_that_keeps_killing_its_workers_ends_the_study(loopback, tmp_path, monkeypatch):
    loopback.cluster.scheduler.allowed_failures = 0  # by default it takes four workers
    loopback.start("first", "second")
    in_mid_study(monkeypatch, lambda: loopback.kill_a_worker_after(0))
    with pytest.raises(ClusterError, match=f"killed each worker.*{KEPT}"):
        large(client=loopback.client, out=tmp_path)
    assert_it_goes_on(tmp_path, monkeypatch)


def test_a_scheduler_that_goes_away_ends_the_study(loopback, tmp_path, monkeypatch):
    loopback.start("first")
    in_mid_study(monkeypatch, loopback.cluster.close)
    with pytest.raises(ClusterError, match=f"connection to the scheduler was lost.*{KEPT}"):
        large(client=loopback.client, out=tmp_path)
    assert_it_goes_on(tmp_path, monkeypatch)
    with pytest.raises(ClusterError, match=r"Start it again\.$"):  # without a folder, nothing is kept
        large(client=loopback.client)


def test_a_study_without_workers_says_so_and_waits(loopback, monkeypatch):
    def hear(_, message):
        heard.append(message)
        threading.Thread(target=loopback.start, args=["awaited"]).start()

    heard = []
    monkeypatch.setattr(client_side, "_SECONDS_TO_WAIT", 0)
    monkeypatch.setattr(Monitor, "note", hear)
    found = mfcjax.sweep(chain(2), {"plant.push": [1]}, client=loopback.client)
    assert found["precision"].item() == pytest.approx(0.005, rel=1e-3)
    assert len(heard) == 1 and f"dask worker {loopback.cluster.scheduler_address}" in heard[0]


def run_the_command(folder, scheduler):
    (folder / "p.py").write_text("from plants import chain\n\ndef scenario():\n    return chain(2)")
    (folder / "a.toml").write_text('scenario = "p.py:scenario"\n[sweep]\nplant.push = [1, 2, 3, 4, 5, 6, 7]')
    arguments = ["run", str(folder / "a.toml"), "--out", str(folder / "out"), "--scheduler", scheduler]
    return CliRunner().invoke(app, arguments, catch_exceptions=False)


def test_the_command_line_takes_a_scheduler(loopback, tmp_path):
    loopback.start("first")
    assert run_the_command(tmp_path, loopback.cluster.scheduler_address).exit_code == 0
    assert workers.tasks(loopback.folder)[0] == (7, False)
    assert mfcjax.load(tmp_path / "out")["precision"].values == pytest.approx(
        [0.005 * n for n in range(1, 8)], rel=1e-3
    )
    assert run_the_command(tmp_path, "").exit_code == 2


def test_without_flatbuffers_a_kernel_for_xla_names_the_extra(monkeypatch):
    kernel = Batch.of(chain(1), ["mfc"], (), Request(("stability_margin",)), mfcjax.Options(backend="xla")).kernels
    monkeypatch.delitem(sys.modules, "jax._src.export.serialization", raising=False)
    monkeypatch.setitem(sys.modules, "flatbuffers", None)
    with pytest.raises(mfcjax.InputError, match=r"cluster extra.*flatbuffers"):
        worker.trace(kernel["mfc"], Hardware("cuda", 0))


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    result = run_the_command(tmp_path, "tcp://127.0.0.1:0")
    assert result.exit_code == 2 and 'pip install ".[cluster]"' in result.output
