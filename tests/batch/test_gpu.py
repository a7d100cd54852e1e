"""The GPU's path, as far as it goes without one."""

import dataclasses

import jax
import numpy as np
import pytest
from plants import chain

import mfcjax
from mfcjax.base.outcomes import Status
from mfcjax.batch import xla
from mfcjax.batch.batch import Batch
from mfcjax.batch.kernel import Request

SWEEP = Request(("peak_input", "precision", "state_error"))
SAMPLED = {"sample_time": 0.01, "delay_samples": 1, "noise.y": 0.001}


@dataclasses.dataclass
class Gpu:
    platform = "gpu"
    memory: int | None

    def memory_stats(self):
        return self.memory and {"bytes_limit": self.memory}


def batch(request, scenario=None, given=()):
    return Batch.of(scenario or chain(2), ["mfc"], given, request, mfcjax.Options(backend="xla"))


def test_a_block_fits_the_memory():
    signals = Request(("precision",), signals=None, points=5001)
    assert xla.widest(Gpu(2**28), SWEEP) < xla.widest(Gpu(None), SWEEP) <= xla.widest(Gpu(2**34), SWEEP) == 65_536
    assert xla.widest(Gpu(2**34), signals) * 5001 * 32 * 8 <= 2**34 / 4


@pytest.mark.parametrize(("runs", "width"), [(10, 256), (256, 256), (257, 4096), (5000, 65_536)])
def test_a_block_is_sized_to_the_work(runs, width):
    def echo(rows, data):
        blocks.append(rows)
        return rows[0]

    blocks, kernel = [], batch(SWEEP).kernels["mfc"]
    runner = xla.XlaRunner(kernel, echo)
    runner.block, runner.compiled = xla.widest(Gpu(2**34), SWEEP), lambda device, lanes: echo
    assert runner(runs, [np.arange(runs), 7.0], kernel.data, np.zeros(1)).tolist() == list(range(runs))
    assert [block.shape for block in blocks] == [(2, width)] and ([runs - 1, 7] == blocks[0][:, runs:].T).all()


def test_padding_takes_no_step():
    sweep = batch(SWEEP)
    sweep({})
    runner, kernel = sweep.ready["mfc"], sweep.kernels["mfc"]
    rows = np.full((kernel.inputs, runner.block), np.nan)
    rows[list(sweep.defaults).index("max_steps")] = 1000  # steps are counted down from it
    rows[:, 0] = list(sweep.defaults.values())
    found, _ = jax.device_get(runner.compiled(jax.local_devices()[0], runner.block)(rows, kernel.data))
    assert found.status[0] == Status.ok and found.steps[0] > 0
    assert (found.status[1:] == Status.invalid).all() and not found.steps[1:].any()


@pytest.mark.parametrize(
    ("scenario", "asked", "given"),
    [
        pytest.param(mfcjax.cruise.acceleration(), Request(("peak_torque", "precision")), (), id="the car's sweep"),
        pytest.param(chain(1), Request(("precision",), ("k1", "epsilon")), (), id="gradient"),
        pytest.param(chain(1), Request(("precision",), signals=None, points=11), (), id="signals"),
        pytest.param(chain(1), Request(("stability_margin",)), (), id="margin"),
        pytest.param(chain(1), Request(("precision", "stability_margin")), SAMPLED, id="sampled with noise"),
    ],
)
def test_every_kind_of_kernel_lowers_for_cuda(scenario, asked, given):
    kernel = batch(asked, scenario, given).kernels["mfc"]
    traced = jax.jit(xla.blockwise(kernel)).trace(*xla.example(kernel, 65_536))
    module = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "tensor<65536xf64>" in module
    assert "callback" not in module and "lapack" not in module and "solver_" not in module  # no call a run
