"""The loop with the recorded inputs in the controller's place, and the batch that simulates its pieces."""

import dataclasses
import functools
from collections.abc import Collection, Iterable, Mapping, Sequence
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
from mfcjax.fitting.logs import Log, Pieces, Recording, padded_size
from mfcjax.scenario import Scenario
from mfcjax.scenario.parametric import ParametricLoop
from mfcjax.solve.agreement import Answer
from mfcjax.solve.options import Options
from mfcjax.solve.switches import jumps_at_a_state
from mfcjax.systems import parameters
from mfcjax.systems.channels import Channels, Names, prefixed
from mfcjax.systems.controller import AbstractController, Pairwise
from mfcjax.systems.logged import Line, with_logged
from mfcjax.systems.loop import ClosedLoop
from mfcjax.systems.metrics import RMS
from mfcjax.systems.piecewise import AbstractPiecewise, map_piecewise, piecewise_parts
from mfcjax.systems.plant import AbstractModel, AbstractPlant, NormalForm, external_states
from mfcjax.systems.references import AbstractReference
from mfcjax.systems.types import Named, Scalar, Scalars, Tree

PIECE, LOG, START = "log piece", "log number", "log start"
"""A run's piece, the log that it is of, and the time at which it starts there. No parameter can have such a name."""


class _NoModel(AbstractModel):
    def estimate(self, measured: Named, observer: Named) -> Tree:
        return ()

    def normal_form(self, t: Scalar, estimate: Tree, order: Any) -> NormalForm:
        if np.ndim(order) == 0:
            return NormalForm((0.0,), 0.0, 1.0)
        return NormalForm(np.zeros((len(order), 1)), np.zeros(len(order)), np.eye(len(order)))

    def nominal_rate(self, t: Scalar, estimate: Tree, u: Scalar) -> Tree:
        return ()


class _NoReference(AbstractReference):
    def derivatives(self, t: Scalar, state: Named, measured: Named, order: int) -> Scalars:
        return (0.0,) * (order + 1)


class _Recorded(AbstractPiecewise):
    """One `log` of the recording, `later` by so many seconds. An input has the value `before` until the log starts."""

    recording: Recording = parameters.data()
    log: Any = None
    later: Any = 0.0
    before: Any = 0.0

    def breakpoints(self) -> Any:
        """Those of the logs before this one have all passed, and those after it never come."""
        owner = self.recording.log
        return jnp.where(owner == self.log, self.recording.end + self.later, (owner - self.log) * jnp.inf)

    def piece(self, index: Int[Array, ""]) -> Line:
        _, _, start, value, slope = (jnp.asarray(column)[index] for column in self.recording)
        return Line(start + self.later, jnp.where(jnp.isnan(value), self.before, value), slope)

    def __call__(self, t: Scalar) -> Scalar:
        return self.piece(jnp.searchsorted(self.breakpoints(), t, side="right"))(t)


class _Playback(AbstractController):
    input: _Recorded | Line

    def initial_state(self, model: AbstractModel, estimate: Tree, desired: Scalars) -> Tree:
        return ()

    def __call__(
        self, t: Scalar, state: Tree, model: AbstractModel, estimate: Tree, desired: Scalars
    ) -> tuple[Scalar, Tree]:
        return self.input(t), ()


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

    def external_state(self, t: Scalar, state: Named, order: Any) -> Any:
        """Only the outputs are asked for."""
        xi = tuple(row[:1] for row in external_states(self.plant, t + self.start, state, np.ravel(order).tolist()))
        return xi[0] if len(xi) == 1 else xi

    def breakpoints(self) -> Sequence[Scalar]:
        return self.jumps

    def saturation(self) -> Scalar:
        return self.plant.saturation()

    def initial_input(self) -> Scalar:
        return self.plant.initial_input()

    def relative_degree(self) -> Any:
        return self.plant.relative_degree()


def _playing(names: Names, inputs: Iterable[_Recorded | Line]) -> Pairwise:
    return Pairwise(Channels(names, map(_Playback, inputs)))


def _configured(scenario: Scenario, template: ClosedLoop, values: Mapping[str, Any]) -> tuple[ClosedLoop, Any]:
    """The scenario sets the plant and the actuators. Then their clock and the recording's move to the piece's start."""

    def of_this_log(part: AbstractPiecewise) -> AbstractPiecewise:
        return dataclasses.replace(part, log=values[LOG]) if isinstance(part, _Recorded) else part

    names, template = template.inputs, map_piecewise(of_this_log, template)
    idle = dataclasses.replace(template, controller=_playing(names, [Line(0.0, 0.0, 0.0) for _ in names]))
    loop, valid = scenario.configure(idle, {**values, "settle_time": 0.0})
    inputs = []
    for recorded, actuator, before in zip(
        piecewise_parts(template.controller), loop.actuator, loop.initial_inputs(), strict=True
    ):
        later = (0.0 if actuator.delay is None else actuator.delay) - values[START]
        inputs.append(dataclasses.replace(recorded, later=later, before=before))
    plant = _ShiftedPlant.of(loop.plant, values[START])
    return dataclasses.replace(loop, plant=plant, controller=_playing(names, inputs)), valid


def replay_loop(scenario: Scenario, logs: Sequence[Log], given: Collection[str]) -> ParametricLoop:
    """The scenario's plant and actuators, with its parameters, driven by the logs."""
    known = scenario.parameters | dict.fromkeys((PIECE, LOG, START), parameters.Parameter(0.0))
    inputs = [_Recorded(Recording.of_input(logs, i)) for i in range(len(scenario.inputs))]
    logged = {name: _Recorded(Recording.of_logged(logs, name)) for name in logs[0].logged}
    orders = (1,) * len(inputs)
    loop = dataclasses.replace(
        scenario.bare_loop,
        plant=with_logged(scenario.plant, logged),
        model=_NoModel(),
        reference=Channels.alike(scenario.outputs, _NoReference()),
        controller=_playing(scenario.inputs, inputs),
        orders=orders,
        plant_orders=orders,
        xi_sensors=(),
    )
    template = parameters.switched_on(loop, lambda name: name in given and known[name].optional)
    metrics = {prefixed(output, "output"): RMS(prefixed(output, "y")) for output in scenario.outputs}
    configure = functools.partial(_configured, scenario)
    return ParametricLoop("recording", known, template, configure, metrics, scenario.packaged)


def slope_of(signal: str, name: str) -> str:
    """The signal that holds an output's derivative in this parameter."""
    return f"{signal} by {name}"


def _piecewise(kernel: Kernel, pieces: Pieces) -> Kernel:
    """The kernel with each run recorded at its own piece's times, and with the outputs' slopes among the signals."""
    count, points = pieces.grid.shape
    times = np.pad(pieces.grid - pieces.start[:, None], [(0, padded_size(count, 4) - count), (0, 0)]).ravel()

    def function(row: list[Any], data: list[Any]) -> Answer:
        first, every = row[kernel.names.index(PIECE)].astype(int) * points, jnp.asarray(data[-1])
        _, own = jax.lax.scan(lambda i, _: (i + 1, every[i]), first, length=points)
        result, slopes = kernel.function(row, [*data[:-1], own])
        assert slopes
        signals = {
            slope_of(y, name): each[i]
            for y, each in slopes.signals.items()
            for i, name in enumerate(kernel.request.wrt)
        }
        return result._replace(metrics={}, floors={}, signals=result.signals | signals), None

    key = cache.digest(kernel.key, "piecewise", times.shape)
    return dataclasses.replace(kernel, key=key, function=function, data=[*kernel.data[:-1], times])


@without_collecting()
def replay_batch(
    loop: ParametricLoop, pieces: Pieces, wrt: Sequence[str], options: Options, site: Site | None
) -> Batch:
    """Its signals are each y and its slopes. Where the equations jump at a state, metrics have the kernel see to it."""
    metrics = tuple(loop.metrics) if jumps_at_a_state(loop, list(loop.metrics)) else ()
    signals = tuple(prefixed(output, "y") for output in loop.template.outputs)
    request = Request(metrics, tuple(wrt), signals, pieces.grid.shape[1], evenly=False)
    kernel = _piecewise(make_kernel(loop, loop_key(loop), request, options), pieces)
    return Batch({loop.name: kernel}, default_row(loop, options), grouped=False, site=site or this_machine())
