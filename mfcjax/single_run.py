"""A single run, for users to call, `jit`, `vmap` and differentiate."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from mfcjax.base.errors import InputError, unknown
from mfcjax.base.jax_internals import Tracer
from mfcjax.base.outcomes import Status
from mfcjax.batch.jax_function import RunFunction, is_traced, margin
from mfcjax.batch.kernel import Request
from mfcjax.scenario import MARGIN, Scenario
from mfcjax.solve.evaluate import Evaluation
from mfcjax.solve.options import Options
from mfcjax.solve.stability import poles as linear
from mfcjax.systems.types import Named, Scalar

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_DEFAULTS = Options(solver=None)  # a kernel from the cache then needs no diffrax


class Run(eqx.Module):
    """The result of `simulate`. Time is the last axis of each signal.

    `error_estimate` is the largest estimated error of a metric, in parts of the promise. From 1 up, the run's solves
    never agreed.
    """

    metrics: Named
    status_code: Int[Array, ""]
    steps: Scalar
    time: Float[Array, " times"] | None
    signals: Named
    scenario: Scenario = eqx.field(static=True)
    error_estimate: Scalar = math.nan

    @property
    def status(self) -> Any:
        """`ok`, `diverged`, `step_limit` or `invalid`. Under `jit` or `vmap`, use `status_code`: 0 is ok."""
        return np.array([status.name for status in Status])[np.asarray(self.status_code)].tolist()

    def __repr__(self) -> str:
        if isinstance(self.status_code, Tracer) or jnp.ndim(self.status_code):
            return eqx.tree_pformat(self)
        lines = [f"  {k:<19} {v:.6g} {self.scenario.metric_unit(k)}".rstrip() for k, v in self.metrics.items()]
        signals = [f"  signals: {', '.join(self.signals)}"] if self.signals else []
        doubt = f". Not resolved: it may be off by {self.error_estimate:.2g} times the promise"
        title = f"Run: {self.status}, {self.steps:.0f} steps{doubt if self.error_estimate >= 1 else ''}"
        return "\n".join([title, *lines, *signals])

    def to_pandas(self) -> "pd.DataFrame":
        """The signals, a column each, over time."""
        import pandas as pd

        if self.time is None:
            raise InputError("This run recorded no signals. Pass `times` to simulate, such as times=1001.")
        return pd.DataFrame(jax.device_get(self.signals), index=pd.Index(np.asarray(self.time), name="time"))

    def plot(self, signals: Sequence[str] | None = None, axes: Any = None, label: str | None = None) -> "Figure":
        """Draw signals over time. To compare runs, pass the `axes` of an earlier figure."""
        from mfcjax.plot.signals import plot_run  # matplotlib is slow to import

        return plot_run(self.to_pandas(), signals or self.scenario.shown, self.scenario.unit, axes, label)


def _checked(scenario: Scenario, given: Mapping[str, Any]) -> Named:
    """A value for every parameter. Traced values out of range give the status `invalid` instead of an error."""
    values: Named = {name: p.default for name, p in scenario.parameters.items()}
    for name, value in given.items():
        scenario.parameter(name)
        if np.ndim(value) and not scenario.is_input_limit(name):  # that is refused below, with its own remedy
            raise InputError(f"{name} must be one number. For many, use mfcjax.sweep or jax.vmap.")
        if isinstance(value, Tracer) and not np.ndim(value):
            values[name] = jnp.asarray(value, float)
        else:
            values[name] = scenario.check(name, value.item() if getattr(value, "shape", None) == () else value)
    values |= scenario.on_channels({name: values[name] for name in given})
    if not is_traced(values["settle_time"], values["t_end"]):
        scenario.check_horizon(values["settle_time"], values["t_end"])

    def known(name: str) -> Any:
        return math.nan if is_traced(values[name]) else values[name]

    scenario.check_actuators(known, known)
    return values


def _checked_times(times: Any, is_count: bool) -> Any:
    """A count gives parts of the run."""
    if is_traced(times):
        return jnp.asarray(times, float)
    listed = np.linspace(0, 1, max(times, 0)) if is_count else np.asarray(times, float)
    if listed.ndim != 1 or len(listed) == 0 or not (np.diff(listed, prepend=0) >= 0).all():
        raise InputError(f"times must be a count, or times that ascend from 0 or later, but is {times}.")
    return listed


def named(scenario: Scenario | str) -> Scenario:
    """A built-in scenario may be given by its name."""
    if isinstance(scenario, Scenario):
        return scenario
    if not isinstance(scenario, str):
        raise InputError(f"scenario must be a Scenario, such as mfcjax.cruise.acceleration(), but is {scenario!r}.")
    from mfcjax.cruise.scenarios import BUILT_IN  # a plant of one's own need not wait for the reader

    if scenario not in BUILT_IN:
        raise InputError(f"{unknown('scenario', scenario, BUILT_IN)} Any other must be given as a Scenario.")
    return BUILT_IN[scenario]()


def _evaluated(
    scenario: Scenario, set: Mapping[str, Any] | None, metrics: Sequence[str] | None, times: Any, options: Options
) -> tuple[Evaluation, tuple[str, ...], Any]:
    """The run, the names of its metrics, and the times of its signals."""
    given = dict(set or {})
    controller = given.pop("controller", "mfc")
    loop, values = scenario.parametric(controller, given), _checked(scenario, given)
    request, is_count = Request(scenario.metric_names(metrics)), isinstance(times, int | np.integer)
    if times is not None:
        times = _checked_times(times, is_count)
        request = Request(request.metrics, signals=None, points=len(times), evenly=is_count)
    result = RunFunction.of(scenario, loop, request, options)(values | options.numbers(), times)
    if is_count:
        times = times * (jax.lax.stop_gradient(values["t_end"]) if is_traced(values["t_end"]) else values["t_end"])
    return result, request.metrics, times


def _as_jax(x: Any) -> Any:
    return x if x is None or isinstance(x, jax.Array) else jax.device_put(x)


def simulate(
    scenario: Scenario | str,
    set: Mapping[str, Any] | None = None,
    *,
    metrics: Sequence[str] | None = None,
    times: int | ArrayLike | Sequence[float] | None = None,
    options: Options | None = None,
) -> Run:
    """Simulate one run. It is a pure function of the values in `set`, which may be traced.

    `times` asks for the signals: at so many even times from 0 to `t_end`, or at the ascending times given.
    """
    scenario = named(scenario)
    result, names, recorded = _evaluated(scenario, set, metrics, times, options or _DEFAULTS)
    found = {name: _as_jax(margin(result.linear) if name == MARGIN else result.metrics[name]) for name in names}
    signals = {name: _as_jax(signal) for name, signal in result.signals.items()}
    code: Any = result.status
    status, steps, time, estimate = map(_as_jax, (code.astype(int), result.steps, recorded, result.error_estimate))
    return Run(found, status, steps, time, signals, scenario, estimate)


def _linear_loop(scenario: Scenario | str, set: Mapping[str, Any] | None) -> linear.LinearLoop:
    result, *_ = _evaluated(named(scenario), set, [MARGIN], None, _DEFAULTS)
    if result.status != Status.ok:
        raise InputError(
            "No equilibrium was found at the steady reference, so the loop cannot be linearised there. Check that the "
            "limits on the input let the plant reach it, or give the plant a `steady_guess`."
        )
    return jax.tree.map(np.asarray, result.linear)


def poles(scenario: Scenario | str, set: Mapping[str, Any] | None = None) -> np.ndarray:
    """The poles of the loop linearised about a steady reference, the slowest first.

    They are in 1/s. For a sampled loop, they are the s of its poles z = exp(s · sample_time).
    """
    return np.sort_complex(linear.poles(_linear_loop(scenario, set)))[::-1]


def open_loop(scenario: Scenario | str, set: Mapping[str, Any] | None = None) -> linear.OpenLoop:
    """The loop L, linearised about a steady reference and broken at the plant's input, for `control.ss(*L)`.

    Negative feedback closes it. It holds the actuator's lag. With a sample time it is discrete, and has the delay.
    With several inputs it is broken at all of them, and is square.
    """
    return linear.open_loop(_linear_loop(scenario, set))
