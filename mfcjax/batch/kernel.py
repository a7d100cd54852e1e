"""A kernel: one controller's run as a function of a row of numbers, ready for a back end to compile."""

import dataclasses
import functools
import uuid
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from mfcjax.batch import cache
from mfcjax.batch.keys import split
from mfcjax.compiler.derivative import derivatives
from mfcjax.scenario import MARGIN
from mfcjax.scenario.parametric import ParametricLoop
from mfcjax.solve.agreement import Answer
from mfcjax.solve.differences import differences
from mfcjax.solve.evaluate import Evaluation, evaluate
from mfcjax.solve.options import NUMBERS, Fineness, Options
from mfcjax.solve.switches import check_derivatives_exist, jumps_at_a_state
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
    explains_margins: bool = False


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
    equal_inputs: tuple[tuple[int, int], ...]  # places in the row that hold the same by default
    is_sampled: bool

    @property
    def inputs(self) -> int:
        return len(self.names)

    @property
    def takes_steps(self) -> bool:
        return self.request.metrics != (MARGIN,)

    @property
    def is_worth_optimising(self) -> bool:
        """Eigenvalues take longer than the kernel that comes before them."""
        return self.takes_steps and not self.request.is_brief


class Hardware(NamedTuple):
    """What a kernel is compiled for."""

    platform: str  # as JAX names it
    lanes: int = 0  # the runs that step together; 0 leaves it to the back end


class Runner(Protocol):
    """A compiled kernel. It takes up to `block` runs a call, and `lanes` of them step together."""

    backend: str
    lanes: int
    block: int
    results: Any  # the shapes and types of one run's, for JAX to call back. XLA needs no callback, and has `None`

    def warm_up(self) -> None:
        """Compile now what the first call would otherwise wait for."""
        ...

    def __call__(self, runs: int, row: Sequence[Any], data: Sequence[np.ndarray], stop: np.ndarray) -> Any:
        """The kernel's results, with the run as their last axis. An entry of `row` is a number, or one for each run."""
        ...


@dataclasses.dataclass(frozen=True, eq=False)
class _Function:
    """A kernel's `function`. `with_data` makes the loop's template of the arrays in `data`."""

    loop: ParametricLoop
    with_data: Callable[[list[Any]], ClosedLoop]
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
        loop = self.loop.with_template(self.with_data(data))
        result = evaluate(loop, values, metrics, options, fineness, times, request.explains_margins)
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


def default_row(loop: ParametricLoop, options: Options) -> dict[str, float]:
    """A value for each entry of a kernel's row, in their order."""
    defaults = {name: parameter.default for name, parameter in loop.parameters.items()}
    return defaults | {name: float(value) for name, value in options.numbers().items()} | AS_ASKED


def make_kernel(loop: ParametricLoop, equations: str, request: Request, options: Options) -> Kernel:
    """`equations` is the key of the loop's equations, as `keys.loop_key` gives it."""
    if request.wrt:
        check_derivatives_exist(loop, request.wrt)
    by_differences = bool(request.wrt) and jumps_at_a_state(loop, request.metrics)
    defaults = default_row(loop, options)
    names = tuple(defaults)
    data, with_data = split(loop.template)
    if request.points:
        data.append(np.linspace(0, 1, request.points))
    function = _Function(loop, with_data, names, request, options, by_differences).of_row

    solver = eqx.tree_pformat(options.other_solver), _source_of(type(options.other_solver)), options.reverse_mode
    equal_inputs = _equal_inputs(defaults)
    key = cache.digest(equations, request, solver, equal_inputs, by_differences)
    backend = "xla" if options.reverse_mode else options.backend
    return Kernel(key, function, names, data, request, backend, equal_inputs, loop.is_sampled)


def _equal_inputs(defaults: dict[str, float]) -> tuple[tuple[int, int], ...]:
    """Where the model has the plant's value. What both compute from such values is then computed once."""
    places = {name: i for i, name in enumerate(defaults)}
    pairs = ((name, name.replace("plant.", "model.", 1)) for name in defaults if name.startswith("plant."))
    return tuple(
        (places[true], places[believed]) for true, believed in pairs if defaults[true] == defaults.get(believed)
    )


@functools.cache
def _source_of(solver: type) -> Any:
    """A solver from outside diffrax is never taken from the disk."""
    return solver.__module__ if solver.__module__.startswith(("builtins", "diffrax.")) else uuid.uuid4()
