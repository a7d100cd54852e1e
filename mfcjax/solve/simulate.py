"""A single run, for users to call, `jit`, `vmap` and differentiate."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, ArrayLike, Float, Int

from mfcjax.errors import InputError
from mfcjax.scenario import Scenario
from mfcjax.solve.evaluate import Evaluation, evaluate
from mfcjax.solve.options import Options, Status
from mfcjax.solve.stability import poles as loop_poles
from mfcjax.solve.switches import refuse_hidden_switches
from mfcjax.systems.loop import ClosedLoop
from mfcjax.systems.types import Named, Scalar

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


class Run(eqx.Module):
    """The result of `simulate`. Time is the last axis of each signal."""

    metrics: Named
    status_code: Int[Array, ""]
    steps: Scalar
    time: Float[Array, " times"] | None
    signals: Named
    scenario: Scenario = eqx.field(static=True)

    @property
    def status(self) -> Any:
        """`ok`, `diverged`, `step_limit` or `invalid`. Under `jit` or `vmap`, use `status_code`: 0 is ok."""
        return np.array([status.name for status in Status])[np.asarray(self.status_code)].tolist()

    def __repr__(self) -> str:
        if isinstance(self.status_code, Tracer) or jnp.ndim(self.status_code):
            return eqx.tree_pformat(self)
        lines = [f"  {k:<20}{v:.6g} {self.scenario.metric_unit(k)}".rstrip() for k, v in self.metrics.items()]
        signals = [f"  signals: {', '.join(self.signals)}"] if self.signals else []
        return "\n".join([f"Run: {self.status}, {self.steps:.0f} steps", *lines, *signals])

    def to_pandas(self) -> "pd.DataFrame":
        """The signals, a column each, over time."""
        import pandas as pd

        if self.time is None:
            raise InputError("This run recorded no signals. Pass `times` to simulate, such as times=1001.")
        return pd.DataFrame(jax.device_get(self.signals), index=pd.Index(np.asarray(self.time), name="time"))

    def plot(self, signals: Sequence[str] | None = None, axes: Any = None, label: str | None = None) -> "Figure":
        """Draw signals over time. To compare runs, pass the `axes` of an earlier figure."""
        from mfcjax.plot.signals import plot_run  # the one import against the flow of data

        return plot_run(self.to_pandas(), signals or self.scenario.shown, self.scenario.unit, axes, label)


def _prepare(scenario: Scenario, given: Mapping[str, Any] | None) -> tuple[ClosedLoop, Named]:
    """Check what can be checked now. Traced values out of range give the status `invalid` instead."""
    if not isinstance(scenario, Scenario):
        raise InputError(f"scenario must be a Scenario, such as mfcjax.cruise.acceleration(), but is {scenario!r}.")
    given = dict(given or {})
    template = scenario.template(given.pop("controller", "mfc"), given)
    values: Named = {name: np.float64(p.default) for name, p in scenario.parameters.items()}
    for name, value in given.items():
        scenario.parameter(name)
        if np.ndim(value):
            raise InputError(f"{name} must be one number. For many, use mfcjax.sweep or jax.vmap.")
        if isinstance(value, Tracer):
            values[name] = jnp.asarray(value, float)
        else:
            values[name] = np.float64(scenario.check(name, value.item() if hasattr(value, "item") else value))
    if not any(isinstance(values[name], Tracer) for name in ("settle_time", "t_end")):
        scenario.check_horizon(values["settle_time"], values["t_end"])
    return template, values


@eqx.filter_jit
def _evaluate(
    scenario: Scenario, template: ClosedLoop, values: Named, metrics: tuple[str, ...], options: Options, times: Any
) -> Evaluation:
    """`evaluate`, with its derivative taken in forward mode and given as a matrix, which `jax.grad` can transpose."""

    arrays, static = eqx.partition((template, options, times), eqx.is_array)

    def run(values: Named, arrays: Any) -> Evaluation:
        template, options, times = eqx.combine(arrays, static)
        result = evaluate(scenario, template, values, metrics, options, times)
        return result._replace(status=result.status.astype(float))  # so that every result has a tangent

    def rule(primals: Any, tangents: Any) -> tuple[Evaluation, Evaluation]:
        values, arrays = primals
        moved = {name: t for name, t in tangents[0].items() if not isinstance(t, SymbolicZero)}
        if not all(isinstance(t, SymbolicZero) for t in jax.tree.leaves(tangents[1])):
            raise InputError("Only parameters can be differentiated, not `times` or `options`. Pass fixed ones.")
        check_differentiable(scenario, eqx.combine(arrays, static)[0], list(moved))

        def twice(moved: Named) -> tuple[Evaluation, Evaluation]:
            result = run(values | moved, arrays)
            return result, result

        def change(_: Any, slope: Named) -> Any:
            return sum(slope[name] * t for name, t in moved.items())

        slopes, result = jax.jacfwd(twice, has_aux=True)({name: values[name] for name in moved})
        return result, jax.tree.map(change, result, slopes)

    forward = jax.custom_jvp(run)
    forward.defjvp(rule, symbolic_zeros=True)
    result = (run if options.reverse_mode else forward)(values, arrays)
    return result._replace(status=result.status.astype(int))


def check_differentiable(scenario: Scenario, template: ClosedLoop, names: list[str]) -> None:
    for name in names:
        if scenario.parameters[name].whole:
            raise InputError(f"{name} is a whole number and has no derivative. Sweep it instead.")
    if not scenario.packaged:
        template = eqx.tree_at(lambda loop: loop.unit, template, type(template.unit)())
        refuse_hidden_switches(
            lambda values: scenario.configure(template, dict(zip(names, values, strict=True)))[0],
            [0.0] * len(names),
            names,
        )


def simulate(
    scenario: Scenario,
    set: Mapping[str, Any] | None = None,
    *,
    metrics: Sequence[str] | None = None,
    times: int | ArrayLike | Sequence[float] | None = None,
    options: Options | None = None,
) -> Run:
    """Simulate one run. It is a pure function of the values in `set`, which may be traced.

    `times` asks for the signals: at so many even times from 0 to `t_end`, or at the ascending times given.
    """
    template, values = _prepare(scenario, set)
    if isinstance(times, int):
        times = jnp.linspace(0.0, jax.lax.stop_gradient(values["t_end"]), max(times, 0))
    recorded = None if times is None else jnp.asarray(times, float)
    if recorded is not None and not isinstance(recorded, Tracer):
        listed = np.asarray(recorded)
        if listed.ndim != 1 or len(listed) == 0 or not (np.diff(listed, prepend=0) >= 0).all():
            raise InputError(f"times must be a count, or times that ascend from 0 or later, but is {times}.")
    result = _evaluate(
        scenario, template, values, scenario.metric_names(metrics), (options or Options()).traced(), recorded
    )
    return Run(result.metrics, result.status, result.steps, recorded, result.signals, scenario)


@eqx.filter_jit
def _poles(scenario: Scenario, template: ClosedLoop, values: Named) -> Any:
    return loop_poles(scenario.configure(template, values)[0])


def poles(scenario: Scenario, set: Mapping[str, Any] | None = None) -> np.ndarray:
    """The poles of the loop linearised about a steady reference, the slowest first."""
    values, found = _poles(scenario, *_prepare(scenario, set))
    if not found:
        raise InputError("No equilibrium was found at the steady reference, so the loop has no poles there.")
    return np.sort_complex(np.asarray(values))[::-1]
