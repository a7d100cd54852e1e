"""A kernel: one controller's run as a function of a row of numbers, ready for either back end to compile."""

import dataclasses
import functools
import uuid
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from mfcjax.batch.compiling import cache
from mfcjax.batch.compiling.equations import Keys, equations_key, split
from mfcjax.compiler.derivative import derivatives
from mfcjax.scenario import MARGIN, Scenario
from mfcjax.solve.agreement import Answer
from mfcjax.solve.differences import differences
from mfcjax.solve.evaluate import Evaluation, evaluate
from mfcjax.solve.options import NUMBERS, Fineness, Options
from mfcjax.solve.switches import jumps_at_a_state
from mfcjax.systems.loop import ClosedLoop

LEVEL, SHORTER = "solver level", "solver shorter"
AS_ASKED = {LEVEL: float(Fineness().level), SHORTER: float(Fineness().shorter)}
"""The end of a kernel's row: its `Fineness`, under names that no parameter can have."""


@dataclasses.dataclass(frozen=True)
class Request:
    """What to compute for each run: metrics, signals, and their derivatives with respect to `wrt`."""

    metrics: tuple[str, ...]
    wrt: tuple[str, ...] = ()
    signals: tuple[str, ...] | None = ()  # `None` for all
    points: int = 0  # the number of times at which they are recorded
    evenly: bool = True  # from 0 to each run's t_end, or else at the times that are the kernel's last array
    is_brief: bool = False  # so few short runs that compiling is all their cost


@dataclasses.dataclass(frozen=True)
class Kernel:
    """`function(row, data)` gives a run's `Evaluation`, and one of slopes that has the `wrt` as its first axis.

    The row holds every parameter and the solver's numbers; `data` holds the scenario's arrays. So no value and no
    number of runs is ever compiled in. A row of NaN is invalid, and so takes no step.
    """

    key: str
    function: Callable[[list[Any], list[Any]], Answer]
    names: tuple[str, ...]  # of the row's entries
    data: list[np.ndarray]
    request: Request
    backend: str
    twins: tuple[tuple[int, int], ...]  # places in the row that hold the same by default
    is_sampled: bool

    @property
    def inputs(self) -> int:
        return len(self.names)

    @property
    def takes_steps(self) -> bool:
        return self.request.metrics != (MARGIN,)

    @property
    def hot(self) -> bool:
        """Whether it is worth optimising. Eigenvalues take longer than the kernel that comes before them."""
        return self.takes_steps and not self.request.is_brief


@dataclasses.dataclass(frozen=True, eq=False)
class _Function:
    """A kernel's `function`. `loop` makes the closed loop of the arrays in `data`."""

    scenario: Scenario
    loop: Callable[[list[Any]], ClosedLoop]
    names: tuple[str, ...]
    request: Request
    options: Options
    by_differences: bool

    def of_row(self, row: list[Any], data: list[Any]) -> Answer:
        values = dict(zip(self.names, row, strict=True))
        if not self.request.wrt:
            return self._run(values, data, self.request.metrics), None
        result, slopes = self._with_slopes(values, data)
        return result, slopes._replace(floors={}, status=None, steps=None, error_estimate=None, clearance=None)

    def _run(self, values: dict[str, Any], data: list[Any], metrics: Sequence[str]) -> Evaluation:
        request, times = self.request, None
        if request.points:
            *data, times = data
            times = times * jax.lax.stop_gradient(values["t_end"]) if request.evenly else times
        options = dataclasses.replace(self.options, **{name: values[name] for name in NUMBERS})
        fineness = Fineness(values[LEVEL], values[SHORTER])
        result = evaluate(self.scenario, self.loop(data), values, metrics, options, fineness, times)
        if request.signals is None:
            return result
        absent = np.full(request.points, np.nan)  # such as y_model in the single loop
        return result._replace(signals={name: result.signals.get(name, absent) for name in request.signals})

    def _with_slopes(self, values: dict[str, Any], data: list[Any]) -> tuple[Evaluation, Evaluation]:
        wrt, asked = self.request.wrt, self.request.metrics
        point, directions = jnp.stack([values[name] for name in wrt]), np.eye(len(wrt))

        def at(point: Any, level: Any = values[LEVEL], metrics: Sequence[str] = asked) -> Evaluation:
            return self._run(values | dict(zip(wrt, point, strict=True)) | {LEVEL: level}, data, metrics)

        if not self.by_differences:
            return derivatives(at, (point,), (directions,))
        result, slopes = differences(at, point, values[LEVEL])
        if MARGIN in asked:  # no jump moves at an equilibrium
            _, linear = derivatives(lambda x: at(x, 0, [MARGIN]).linear, (point,), (directions,))
            slopes = slopes._replace(linear=linear)
        return result, slopes


def make_kernel(
    scenario: Scenario, controller: str, template: ClosedLoop, request: Request, options: Options, keys: Keys
) -> Kernel:
    names, (data, with_data) = (*scenario.parameters, *NUMBERS, *AS_ASKED), split(template)
    data += [np.linspace(0, 1, request.points)] if request.points else []
    by_differences = bool(request.wrt) and jumps_at_a_state(scenario, template, request.metrics)
    function = _Function(scenario, with_data, names, request, options, by_differences).of_row

    solver = eqx.tree_pformat(options.other_solver), _source_of(type(options.other_solver)), options.reverse_mode
    twins = _twins(scenario)
    key = cache.digest(equations_key(scenario, controller, template, keys), request, solver, twins, by_differences)
    backend = "xla" if options.reverse_mode else options.backend
    return Kernel(key, function, names, data, request, backend, twins, template.unit.sample_time is not None)


def _twins(scenario: Scenario) -> tuple[tuple[int, int], ...]:
    """Where the model has the plant's value. What both compute from such values is then computed once."""
    known, places = scenario.parameters, {name: i for i, name in enumerate(scenario.parameters)}
    pairs = ((name, name.replace("plant.", "model.", 1)) for name in known if name.startswith("plant."))
    return tuple((places[a], places[b]) for a, b in pairs if b in known and known[a].default == known[b].default)


@functools.cache
def _source_of(solver: type) -> Any:
    """A solver from outside diffrax is never taken from the disk."""
    return solver.__module__ if solver.__module__.startswith(("builtins", "diffrax.")) else uuid.uuid4()
