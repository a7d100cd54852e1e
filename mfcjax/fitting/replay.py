"""The loop with a recorded input in the controller's place, and the batch that simulates its pieces."""

import dataclasses
import functools
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from mfcjax.base.process import without_collecting
from mfcjax.batch import cache
from mfcjax.batch.batch import Batch
from mfcjax.batch.kernel import Kernel, Request, default_row, make_kernel
from mfcjax.batch.keys import loop_key
from mfcjax.batch.local import this_machine
from mfcjax.batch.sites import Site
from mfcjax.fitting.logs import Pieces, Recording, padded_size
from mfcjax.scenario import Scenario
from mfcjax.scenario.parametric import ParametricLoop
from mfcjax.solve.agreement import Answer
from mfcjax.solve.options import Options
from mfcjax.solve.switches import jumps_at_a_state
from mfcjax.systems import parameters
from mfcjax.systems.channels import ONLY, Channels
from mfcjax.systems.controller import AbstractController, Pairwise
from mfcjax.systems.loop import ClosedLoop
from mfcjax.systems.metrics import RMS
from mfcjax.systems.piecewise import AbstractPiecewise, map_piecewise, piecewise_parts
from mfcjax.systems.plant import AbstractModel, AbstractPlant, NormalForm
from mfcjax.systems.references import AbstractReference
from mfcjax.systems.types import Named, Scalar, Scalars, Tree

PIECE, LOG, START = "log piece", "log number", "log start"
"""A run's piece, the log that it is of, and the time at which it starts there. No parameter can have such a name."""

_OUTPUT = "output"  # the name of the one metric


class _NoModel(AbstractModel):
    def estimate(self, measured: Named, observer: Named) -> Tree:
        return ()

    def normal_form(self, t: Scalar, estimate: Tree, order: int) -> NormalForm:
        return NormalForm((0.0,), 0.0, 1.0)

    def nominal_rate(self, t: Scalar, estimate: Tree, u: Scalar) -> Tree:
        return ()


class _NoReference(AbstractReference):
    def derivatives(self, t: Scalar, state: Named, measured: Named, order: int) -> Scalars:
        return (0.0,) * (order + 1)


class _Line(AbstractController):
    origin: Scalar
    value: Scalar
    slope: Scalar

    def initial_state(self, model: AbstractModel, estimate: Tree, desired: Scalars) -> Tree:
        return ()

    def __call__(
        self, t: Scalar, state: Tree, model: AbstractModel, estimate: Tree, desired: Scalars
    ) -> tuple[Scalar, Tree]:
        return self.value + self.slope * (t - self.origin), ()


class _Playback(AbstractController, AbstractPiecewise):
    """One `log` of the recording, `later` by so many seconds. The input `before` it acts until it starts."""

    recording: Recording = parameters.data()
    log: Any = None
    later: Any = None
    before: Any = None

    def breakpoints(self) -> Any:
        """Those of the logs before this one have all passed, and those after it never come."""
        owner = self.recording.log
        return jnp.where(owner == self.log, self.recording.end + self.later, (owner - self.log) * jnp.inf)

    def piece(self, index: Int[Array, ""]) -> _Line:
        _, _, start, value, slope = (jnp.asarray(column)[index] for column in self.recording)
        return _Line(start + self.later, jnp.where(jnp.isnan(value), self.before, value), slope)

    def initial_state(self, model: AbstractModel, estimate: Tree, desired: Scalars) -> Tree:
        return ()

    def __call__(
        self, t: Scalar, state: Tree, model: AbstractModel, estimate: Tree, desired: Scalars
    ) -> tuple[Scalar, Tree]:
        return self.piece(jnp.searchsorted(self.breakpoints(), t, side="right"))(t, state, model, estimate, desired)


class _ShiftedPart(AbstractPiecewise):
    """A part of a plant, in the time of a run that begins at its `start`."""

    part: AbstractPiecewise
    start: Scalar

    def breakpoints(self) -> Any:
        return jnp.asarray(self.part.breakpoints(), float) - self.start

    def piece(self, index: Int[Array, ""]) -> Any:
        return self.part.piece(index)


class _ShiftedPlant(AbstractPlant):
    """A plant whose clock reads `start` when the run begins."""

    plant: AbstractPlant
    start: Scalar
    jumps: Scalars

    @classmethod
    def of(cls, plant: AbstractPlant, start: Scalar) -> "_ShiftedPlant":
        moved = map_piecewise(lambda part: _ShiftedPart(part, start), plant)
        return cls(moved, start, tuple(time - start for time in plant.breakpoints()))

    def initial_state(self) -> Named:
        return self.plant.initial_state()

    def rate(self, t: Scalar, state: Named, u: Scalar) -> Named:
        return self.plant.rate(t + self.start, state, u)

    def external_state(self, t: Scalar, state: Named, order: int) -> Scalars:
        return self.plant.external_state(t + self.start, state, order)[:order]

    def breakpoints(self) -> Sequence[Scalar]:
        return self.jumps

    def saturation(self) -> Scalar:
        return self.plant.saturation()

    def initial_input(self) -> Scalar:
        return self.plant.initial_input()

    def relative_degree(self) -> int:
        return self.plant.relative_degree()


def _alone(controller: AbstractController) -> Pairwise:
    return Pairwise(Channels(ONLY, [controller]))


def _configured(scenario: Scenario, template: ClosedLoop, values: Mapping[str, Any]) -> tuple[ClosedLoop, Any]:
    """The scenario sets the plant and the actuator. Then their clock and the recording's move to the piece's start."""
    idle = dataclasses.replace(template, controller=_alone(_Line(0.0, 0.0, 0.0)))
    loop, valid = scenario.configure(idle, {**values, "settle_time": 0.0})
    (recorded,), (actuator,), (before,) = piecewise_parts(template.controller), loop.actuator, loop.initial_inputs()
    assert isinstance(recorded, _Playback)
    later = (0.0 if actuator.delay is None else actuator.delay) - values[START]
    playback = _alone(_Playback(recorded.recording, values[LOG], later, before))
    return dataclasses.replace(loop, plant=_ShiftedPlant.of(loop.plant, values[START]), controller=playback), valid


def replay_loop(scenario: Scenario, recording: Recording, given: Collection[str]) -> ParametricLoop:
    """The scenario's plant and actuator, with its parameters, driven by a recording."""
    known = scenario.parameters | dict.fromkeys((PIECE, LOG, START), parameters.Parameter(0.0))
    parts = {
        "model": _NoModel(),
        "reference": Channels(ONLY, [_NoReference()]),
        "controller": _alone(_Playback(recording)),
    }
    loop = dataclasses.replace(scenario.bare_loop, **parts, orders=(1,), plant_orders=(1,), xi_sensors=())
    template = parameters.switched_on(loop, lambda name: name in given and known[name].optional)
    configure = functools.partial(_configured, scenario)
    return ParametricLoop("recording", known, template, configure, {_OUTPUT: RMS("y")}, scenario.packaged)


def slope_of(name: str) -> str:
    """The signal that holds the output's derivative in this parameter."""
    return f"y by {name}"


def _piecewise(kernel: Kernel, pieces: Pieces) -> Kernel:
    """The kernel with each run recorded at its own piece's times, and with the output's slopes among the signals."""
    count, points = pieces.time.shape
    times = np.pad(pieces.time - pieces.start[:, None], [(0, padded_size(count, 4) - count), (0, 0)]).ravel()

    def function(row: list[Any], data: list[Any]) -> Answer:
        first, every = row[kernel.names.index(PIECE)].astype(int) * points, jnp.asarray(data[-1])
        _, own = jax.lax.scan(lambda i, _: (i + 1, every[i]), first, length=points)
        result, slopes = kernel.function(row, [*data[:-1], own])
        assert slopes
        signals = {slope_of(name): slopes.signals["y"][i] for i, name in enumerate(kernel.request.wrt)}
        return result._replace(metrics={}, floors={}, signals=result.signals | signals), None

    key = cache.digest(kernel.key, "piecewise", times.shape)
    return dataclasses.replace(kernel, key=key, function=function, data=[*kernel.data[:-1], times])


@without_collecting()
def replay_batch(
    loop: ParametricLoop, pieces: Pieces, wrt: Sequence[str], options: Options, site: Site | None
) -> Batch:
    """Its signals are y and its slopes. Where the equations jump at a state, a metric has the kernel see to that."""
    metrics = (_OUTPUT,) if jumps_at_a_state(loop, [_OUTPUT]) else ()
    request = Request(metrics, tuple(wrt), ("y",), pieces.time.shape[1], evenly=False)
    kernel = _piecewise(make_kernel(loop, loop_key(loop), request, options), pieces)
    return Batch({loop.name: kernel}, default_row(loop, options), grouped=False, site=site or this_machine())
