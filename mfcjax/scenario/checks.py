"""Mistakes in a scenario's parts, and in a parameter's name or value. They are found before a study runs."""

import contextlib
import dataclasses
import difflib
import math
from collections.abc import Callable, Collection, Iterable, Iterator
from numbers import Real
from typing import Any

import jax
import numpy as np

from mfcjax.base.errors import InputError, unknown
from mfcjax.base.jax_internals import eval_context
from mfcjax.scenario.parametric import Equations, ParametricLoop
from mfcjax.systems.diagnosis import check_slopes, concerns, numbers
from mfcjax.systems.forms import UNEVEN_LIMITS, AbstractPhysicalPlant
from mfcjax.systems.loop import ClosedLoop
from mfcjax.systems.metrics import AbstractMetric
from mfcjax.systems.parameters import Parameter
from mfcjax.systems.plant import AbstractModel, AbstractPlant
from mfcjax.systems.references import Function
from mfcjax.systems.signatures import check_signatures, misspellings

_KINDS = {
    AbstractMetric: "Peak, Integral or RMS",
    AbstractPlant: "AbstractPlant, or a linear system of python-control or SciPy",
    AbstractModel: "AbstractModel, or a linear system of python-control or SciPy",
}


@contextlib.contextmanager
def inspecting() -> Iterator[None]:
    """Look at the user's equations with real numbers, even if the scenario is being built under `jit`."""
    try:
        with eval_context():
            yield
    except jax.errors.JAXTypeError as error:
        raise InputError(
            "JAX cannot trace these equations. Use jax.numpy in place of numpy and math, and jnp.where in place of "
            "`if`. For a jump in time, use a Schedule or declare it in `breakpoints`."
        ) from error
    except (ValueError, TypeError) as error:
        if "do not support JVP" not in str(error) and "forward-mode autodiff" not in str(error):
            raise
        raise InputError(
            "The solver needs the equations' derivatives in the state and the time, in forward mode. A callback or a "
            "jax.custom_vjp has none: give that function a jax.custom_jvp."
        ) from error


def check_float64() -> None:
    if not jax.config.jax_enable_x64:  # pyright: ignore[reportAttributeAccessIssue]
        raise InputError(
            "JAX's float64 has been turned off, and a high-gain loop cannot be solved without it. Call "
            'jax.config.update("jax_enable_x64", True), or use mfcjax within `with jax.enable_x64(True):`.'
        )


def check_part(role: str, part: Any, kind: type) -> None:
    if isinstance(part, type):
        raise InputError(f"The scenario's {role} is a class. Pass an instance: {part.__name__}(…).")
    if not isinstance(part, kind):
        raise InputError(
            f"The scenario's {role} must be an instance of mfcjax.{_KINDS.get(kind, kind.__name__)}, but is {part!r}."
        )
    if not type(part).__module__.startswith("mfcjax."):
        check_signatures(part)


def check_names(metrics: Collection[str], controllers: Collection[str], taken: Collection[str]) -> None:
    if wrong := [name for name in (*metrics, *controllers) if not (isinstance(name, str) and name.isidentifier())]:
        raise InputError(f"The name {wrong[0]!r} must consist of letters, digits and underscores.")
    if clashing := [name for name in metrics if name in taken]:
        raise InputError(f"The metric {clashing[0]!r} needs another name: that one is taken.")


def check_equations(
    loop_of: Callable[[str], ParametricLoop], controllers: Iterable[str], metrics: Collection[AbstractMetric]
) -> None:
    """Trace once all that a run under the first controller evaluates, and the next while a signal is missing."""

    def equations(t: Any) -> None:
        signals, waiting = {}, list(controllers)
        while waiting:
            found = Equations(loop_of(waiting.pop(0)), {}, t)
            _ = found.rate  # tracing it is the check
            signals |= found.signals
            try:
                for metric in metrics:
                    metric.check(signals)
                return
            except InputError as error:
                if not (waiting and str(error).startswith("Unknown signal")):
                    raise

    with inspecting():
        jax.eval_shape(equations, 0.0)


def missing_slope(loop: ClosedLoop) -> str | None:
    """What is wrong with the derivatives that ξ, a, b and the reference's rates come from."""
    with inspecting():
        try:
            _check_slopes(loop)
        except InputError as error:
            return str(error)
    return None


def _check_slopes(loop: ClosedLoop) -> None:
    if isinstance(loop.model, AbstractPhysicalPlant):
        loop.model.check_slopes(loop.orders)
    if isinstance(loop.plant, AbstractPhysicalPlant) and len(loop.xi_sensors) > len(loop.orders):
        loop.plant.check_slopes([order - 1 for order in loop.orders])
    for reference in (reference for reference in loop.reference if isinstance(reference, Function)):
        value = "The reference's function", lambda t, reference=reference: reference.derivatives(t[0], {}, {}, 0)[0]
        check_slopes([value], np.array([0.37 * loop.t_end]))


def doubts(loop: ClosedLoop) -> list[str]:
    """Warnings about a plant and a reference that can be run, but may not be what was meant."""
    inverted = loop.model if isinstance(loop.model, AbstractPlant) else loop.plant
    with inspecting():
        orders = loop.orders if inverted is loop.model else loop.plant_orders
        found = concerns(inverted, orders, numbers(loop.plant.initial_state))
        return [*(warning for part in (loop.plant, *loop.reference) for warning in misspellings(part)), *found]


def is_ours(part: Any) -> bool:
    """Whether `part` holds no class and no function from outside mfcjax."""
    if dataclasses.is_dataclass(part):
        fields = (getattr(part, field.name) for field in dataclasses.fields(part))
        return type(part).__module__.startswith("mfcjax.") and all(map(is_ours, fields))
    if isinstance(part, tuple | list | dict):
        return all(map(is_ours, part.values() if isinstance(part, dict) else part))
    return not callable(part) or getattr(part, "__module__", "").startswith("mfcjax.")


def unknown_parameter(name: str, known: Collection[str], is_users: bool) -> InputError:
    """Within a group, only the part after the dot says what was meant."""
    group, dot, field = name.rpartition(".")
    members = [other.removeprefix(group + dot) for other in known if dot and other.startswith(group + dot)]
    if f"{name}1" in known:
        return InputError(f"{name} is given entry by entry: {name}1, {name}2, ….")
    if not members:
        return unknown("parameter", name, ["controller", *known])
    folded = {member.lower(): member for member in members}
    if nearest := difflib.get_close_matches(field.lower(), folded, n=1):
        return InputError(f"Unknown parameter {name!r}. Did you mean '{group}.{folded[nearest[0]]}'?")
    has_fields = is_users and group not in ("noise", "bias", "resolution", "actuator", "initial")
    declare = " A parameter is a field `NAME: float = …`." if has_fields else ""
    return InputError(f"Unknown parameter {name!r}. After '{group}.' choose from: {', '.join(members)}.{declare}")


def can_take(parameter: Parameter, value: Any) -> bool:
    if not isinstance(value, Real) or isinstance(value, bool):
        return False
    size: Any = abs(value)
    fits_a_float = size < 1e308 or size == math.inf
    return fits_a_float and parameter.admits(float(value))


def wrong_value(name: str, parameter: Parameter, value: Any, is_input_limit: bool) -> InputError:
    remedy = ""
    if isinstance(value, str):
        remedy = " Write a number, without quotes."
    elif is_input_limit:
        remedy = f" It clips to ± that. {UNEVEN_LIMITS}"
    return InputError(f"{name} must be {parameter.rule}, but is {np.asarray(value, object).tolist()!r}.{remedy}")
