"""The faults that users of batched solvers report, and the cache of kernels."""

import dataclasses
import json
import os
import subprocess
import sys
import textwrap

import jax
import numpy as np
import pytest
from plants import chain

import mfcjax
from mfcjax.batch import cache, xla
from mfcjax.batch.batch import Batch
from mfcjax.batch.kernel import Request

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


@pytest.mark.parametrize("wrt", [(), ("k1", "k2")], ids=["sweep", "gradient"])
def test_the_cars_kernels_lower_for_cuda(wrt):
    @dataclasses.dataclass
    class Gpu:
        platform = "gpu"
        memory: int

        def memory_stats(self):
            return {"bytes_limit": self.memory}

    request, scenario = Request(("peak_torque", "precision"), wrt), mfcjax.cruise.acceleration()
    lanes = xla.widest(Gpu(16 * 2**30), request)
    assert xla.widest(Gpu(2**28), request) < lanes == 65_536
    kernel = Batch.of(scenario, ["mfc"], (), request, mfcjax.Options()).kernels["mfc"]
    module = (
        jax.jit(xla.blockwise(kernel)).trace(*xla.example(kernel, lanes)).lower(lowering_platforms=("cuda",)).as_text()
    )
    assert "tensor<65536xf64>" in module and "callback" not in module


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


def test_the_disk_cache_is_found_again_never_stale_and_harmless_when_broken(tmp_path):
    script = """
        import json, sys, mfcjax
        from mfcjax.batch import cache, xla
        import jax
        axis = {"linear": [0.1, 0.5], "n": int(sys.argv[1])}
        found = mfcjax.sweep("plant.py:scenario", {"epsilon": axis}, metrics=["precision"])
        gain = found["precision"] / found["epsilon"]
        print(json.dumps([gain.min().item(), gain.max().item(), cache.counts["compiled"], jax.local_device_count()]))
    """

    def run(push, size, folder="kernels", **env):
        (tmp_path / "constants.py").write_text(f"PUSH = {push}")
        env = os.environ | {"MFCJAX_CACHE": str(tmp_path / folder), "PYTHONDONTWRITEBYTECODE": "1"} | env
        done = subprocess.run(
            [sys.executable, "-c", textwrap.dedent(script), str(size)],
            cwd=tmp_path,
            env=env,
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, done.stderr
        low, high, *counts = json.loads(done.stdout)
        assert (low, high) == pytest.approx((push, push), rel=1e-3)
        return counts

    (tmp_path / "plant.py").write_text(PLANT)
    assert run(2.0, 3) == [2, 1]  # the sweep's kernel, and that of the stability check
    assert run(2.0, 500) == [0, 1]
    for kernel in (tmp_path / "kernels").iterdir():
        kernel.write_bytes(kernel.read_bytes()[:-100] + bytes(100))
    assert run(2.0, 3) == [2, 1]
    assert run(3.0, 3) == [2, 1]  # a module that the plant imports was edited
    # A cache that cannot be written, and two devices with a batch that does not divide evenly.
    assert run(3.0, 1001, "plant.py/kernels", JAX_NUM_CPU_DEVICES="2") == [2, 2]


def test_another_package_version_means_another_kernel(monkeypatch):
    before, other = cache.software(), cache.versions() | {"diffrax": "0"}
    monkeypatch.setattr(cache, "versions", lambda: other)
    assert cache.software() != before


def test_importing_turns_on_float64_and_nothing_else():
    script = "import os, mfcjax, jax.numpy as j; print(j.ones(1).dtype, 'XLA_FLAGS' not in os.environ)"
    env = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    assert subprocess.check_output([sys.executable, "-c", script], env=env, text=True).split() == ["float64", "True"]
