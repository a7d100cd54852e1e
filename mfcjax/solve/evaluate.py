"""All that is asked of one run, as a pure function of its parameter values."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from mfcjax.base.outcomes import MARGIN, Status
from mfcjax.scenario.parametric import ParametricLoop
from mfcjax.solve.options import Fineness, Options
from mfcjax.solve.stability.linearise import linear_loop
from mfcjax.solve.stability.poles import LinearLoop
from mfcjax.systems.hardware import Clearance
from mfcjax.systems.types import Named, Scalar


class Evaluation(NamedTuple):
    """All floats, the status too. The margin's place is taken by the `linear` loop, whose poles NumPy finds."""

    metrics: Named
    signals: Named
    linear: LinearLoop | None
    floors: Named
    status: Scalar
    steps: Scalar
    error_estimate: Scalar  # by the steps' own estimates, which only a sampled run has, until a check replaces it
    clearance: Clearance | None  # only with rounded readings


def evaluate(
    parametric: ParametricLoop,
    values: Mapping[str, Any],
    metrics: Sequence[str],
    options: Options,
    fineness: Fineness,
    times: Float[Array, " times"] | None,
) -> Evaluation:
    """The metrics of a run that is not `ok` are NaN, with a zero derivative. The margin alone needs no run."""
    from mfcjax.solve.run import integrate  # and with it diffrax, which a kernel from the cache does not need

    loop, valid = parametric.at(values)
    running = {name: parametric.metrics[name] for name in metrics if name != MARGIN}
    found, floors, signals, linear, clearance = {}, {}, {}, None, None
    status, steps, estimate = jnp.where(valid, Status.ok, Status.invalid), jnp.zeros(()), jnp.full((), jnp.nan)
    if running or times is not None:
        outcome = integrate(loop, running, options, fineness, valid, times)
        found, floors, status, steps, signals, estimate, clearance = outcome
    if MARGIN in metrics:
        linear, steady = linear_loop(loop)
        status = jnp.where((status == Status.ok) & ~steady, Status.diverged, status)
        linear = jax.tree.map(lambda x: jnp.where(status == Status.ok, x, jnp.nan), linear)
    found = {name: jnp.where(status == Status.ok, value, jnp.nan) for name, value in found.items()}
    return Evaluation(found, signals, linear, floors, status.astype(float), steps, estimate, clearance)
