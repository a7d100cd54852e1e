"""The faults that users of batched solvers report, and the cache of kernels."""

import dataclasses
import os
import signal
import subprocess
import sys
import threading
from typing import ClassVar

import jax
import numpy as np
import pytest
from plants import chain
from processes import elsewhere

import mfcjax
from mfcjax.batch import cache
from mfcjax.batch.batch import Batch, prepare
from mfcjax.batch.kernel import Request
from mfcjax.compiler import machine
from mfcjax.study.api import read_study
from mfcjax.study.source import Source

REQUEST = Request(("peak_input", "precision", "state_error"))
RUNS = {"epsilon": np.geomspace(0.01, 0.9, 1100), "plant.push": np.random.default_rng(0).normal(size=1100)}


def batch(backend="auto"):
    return Batch.of(chain(2), ["mfc"], (), REQUEST, mfcjax.Options(backend=backend))


@pytest.mark.parametrize(
    ("name", "value", "status"),
    [
        ("plant.square", 1e6, 1),
        ("plant.push", 1e308, 1),
        ("plant.slope", np.nan, 3),
        ("epsilon", -1.0, 3),
        ("settle_time", 31.0, 3),
        ("max_steps", 5, 2),
    ],
)
def test_a_failing_run_gets_its_status_ends_early_and_harms_no_other(name, value, status):
    good = batch()(RUNS)
    column = np.array(RUNS.get(name, np.full(1100, batch().defaults[name])))
    column[500] = value
    found = batch()(RUNS | {name: column})
    assert np.flatnonzero(found.status).tolist() == [500] and found.status[500] == status
    assert found.steps[500] < 2000
    for metric, values in found.metrics.items():
        assert np.isnan(values[500])
        np.testing.assert_array_equal(np.delete(values, 500), np.delete(good.metrics[metric], 500))


def test_a_result_does_not_depend_on_its_neighbours_the_order_or_the_block():
    expected, order = batch()(RUNS).metrics, np.random.default_rng(1).permutation(1100)[:333]
    shuffled = {name: values[order] for name, values in RUNS.items()}
    for metric, values in batch()(shuffled).metrics.items():
        np.testing.assert_array_equal(values, expected[metric][order])
    np.testing.assert_array_equal(
        dataclasses.replace(batch(), grouped=False)(RUNS).metrics["precision"], expected["precision"]
    )
    np.testing.assert_allclose(
        batch("xla")(shuffled).metrics["precision"], expected["precision"][order], rtol=1e-7, atol=1e-12
    )


def test_a_sweep_is_labelled_and_new_values_compile_nothing():
    mfcjax.sweep(chain(2), {"epsilon": [0.5]})
    before = cache.counts.copy()
    found = mfcjax.sweep(chain(2), {"plant.push": [1, 2, 4], "epsilon": {"log": [0.01, 0.5], "n": 70}}, set={"k1": 1.0})
    assert cache.counts == before
    assert found["precision"].dims == ("plant.push", "epsilon") and (found["status"] == "ok").all()
    np.testing.assert_allclose(found["precision"].sel(epsilon=0.5), [0.25, 0.5, 1], rtol=1e-3)


PLANT = """
import mfcjax
from constants import PUSH

class Plant(mfcjax.AbstractNormalFormPlant):
    def xi0(self): return [1.0]
    def a(self, xi, eta): return 0.0
    def b(self, xi, eta): return 1.0
    def delta(self, xi, eta, t): return PUSH

def scenario():
    return mfcjax.Scenario(Plant(), mfcjax.SetPoint([1.0]), t_end=20, settle_time=19)
"""


def sweep_the_plant(size, devices):
    sys.dont_write_bytecode = True
    jax.config.update("jax_num_cpu_devices", devices)
    found = mfcjax.sweep("plant.py:scenario", {"epsilon": {"linear": [0.1, 0.5], "n": size}}, metrics=["precision"])
    return (found["precision"] / found["epsilon"]).values, [cache.counts["compiled"], jax.local_device_count()]


def test_the_disk_cache_is_found_again_never_stale_and_harmless_when_broken(tmp_path):
    def run(push, size, folder="kernels", devices=1):
        (tmp_path / "constants.py").write_text(f"PUSH = {push}")
        gains, counts = elsewhere(sweep_the_plant, size, devices, folder=tmp_path, MFCJAX_CACHE=str(tmp_path / folder))
        assert gains == pytest.approx(push, rel=1e-3)
        return counts

    (tmp_path / "plant.py").write_text(PLANT)
    assert run(2.0, 3) == [2, 1]  # the sweep's kernel, and that of the stability check
    assert run(2.0, 500) == [0, 1]
    for kernel in (tmp_path / "kernels").iterdir():
        kernel.write_bytes(kernel.read_bytes()[:-100] + bytes(100))
    assert run(2.0, 3) == [2, 1]
    assert run(3.0, 3) == [2, 1]  # a module that the plant imports was edited
    # A cache that cannot be written, and two devices with a batch that does not divide evenly.
    assert run(3.0, 1001, "plant.py/kernels", devices=2) == [2, 2]


def test_another_package_version_means_another_kernel(monkeypatch):
    before, other = cache.software(), cache.versions() | {"diffrax": "0"}
    monkeypatch.setattr(cache, "versions", lambda: other)
    assert cache.software() != before


def test_importing_turns_on_float64_and_nothing_else():
    script = "import os, mfcjax, jax.numpy as j; print(j.ones(1).dtype, 'XLA_FLAGS' not in os.environ)"
    env = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    assert subprocess.check_output([sys.executable, "-c", script], env=env, text=True).split() == ["float64", "True"]


class Looked(mfcjax.AbstractNormalFormPlant):
    """Its push comes from Python, so the error is ε times that."""

    table: ClassVar = {"push": 2.0}

    def xi0(self):
        return [1.0]

    def a(self, xi, eta):
        return 0.0

    def b(self, xi, eta):
        return 1.0

    def delta(self, xi, eta, t):
        shape = jax.ShapeDtypeStruct((), float)
        return jax.pure_callback(lambda: np.float64(self.table["push"]), shape, vmap_method="sequential")


def test_a_callback_falls_back_to_xla_with_a_note_and_is_never_stale(tmp_path, monkeypatch):
    monkeypatch.setattr("mfcjax.analysis.signals.signal_batch", lambda experiment: None)  # one kernel fewer
    scenario = mfcjax.Scenario(Looked(), mfcjax.SetPoint([1.0]), t_end=20, settle_time=19)
    study = {"axes": {"epsilon": [0.1]}, "set": {"controller": "single_loop"}, "metrics": ["precision"]}
    line = Looked.delta.__code__.co_firstlineno + 2
    with pytest.warns(mfcjax.StudyWarning, match=rf"`pure_callback` \(test_batch\.py, line {line}\).*XLA") as caught:
        found = mfcjax.sweep(scenario, **study, out=tmp_path)
    ours = [warning for warning in caught if warning.category is mfcjax.StudyWarning]
    assert len(ours) == len(mfcjax.findings(found)["notes"]) == 1 and mfcjax.findings(found)["backend"] == "xla"
    assert found["precision"] == pytest.approx(0.2, rel=1e-3)
    plans = (read_study(Source({"scenario": scenario, "sweep": study["axes"], "set": study["set"]})) for _ in range(2))
    assert len({plan.fingerprint() for plan in plans}) == 2  # so stored results and kernels are never taken again
    with pytest.raises(mfcjax.InputError, match=r"pure_callback.*set the backend"):
        mfcjax.sweep(scenario, **study, solver={"backend": "native"})


def test_without_llvmlite_xla_takes_over(monkeypatch):
    expected = batch("xla")({"plant.push": 1.0}).metrics
    monkeypatch.setattr(machine, "is_available", lambda: False)
    stand_in = batch()
    assert stand_in({"plant.push": 1.0}).metrics == expected
    assert stand_in.backend == "xla" and "llvmlite is missing" in stand_in.notes[0]


def test_an_interrupt_stops_the_kernels():
    """The call would take a trillion steps. The signal lands in another thread than the one that waits."""
    prepare(endless := batch())
    stop = np.zeros(1, np.uint8)
    giving_up = threading.Timer(60, stop.fill, [1])
    for timer in (threading.Timer(0.2, signal.raise_signal, [signal.SIGINT]), giving_up):
        timer.start()
    with pytest.raises(KeyboardInterrupt):
        endless({"max_step": 3e-11, "epsilon": np.full(64, 0.1)}, stop=stop)
    assert not giving_up.finished.is_set()
    giving_up.cancel()
    assert batch()({"plant.push": 1.0}).metrics["precision"] == pytest.approx(0.005, rel=1e-3)  # the threads are free
