"""All that is asked of one run, as a pure function of its parameter values."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from mfcjax.base.outcomes import FROZEN_GROWTH, LOOP_MARGINS, MARGIN, Status, bare
from mfcjax.scenario.parametric import ParametricLoop
from mfcjax.solve.margins.moments import Detail, Explanation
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
    explanation: Explanation | None = None  # of the margins


def _margins_detail(margins: Sequence[str], explains: bool) -> Detail:
    if explains:
        return Detail.explanation
    if FROZEN_GROWTH in margins:
        return Detail.growth
    return Detail.margins if margins else Detail.none


def evaluate(
    parametric: ParametricLoop,
    values: Mapping[str, Any],
    metrics: Sequence[str],
    options: Options,
    fineness: Fineness,
    times: Float[Array, " times"] | None,
    explains: bool = False,
) -> Evaluation:
    """The metrics of a run that is not `ok` are NaN, with a zero derivative. The stability margin needs no run.

    A run that has failed still has its `FROZEN_GROWTH`, which shows a tuner the way out.
    """
    from mfcjax.solve.run import integrate  # and with it diffrax, which a kernel from the cache does not need

    loop, valid = parametric.at(values)
    running = {name: parametric.metrics[name] for name in metrics if name in parametric.metrics}
    margins = [name for name in metrics if bare(name) in (*LOOP_MARGINS, FROZEN_GROWTH) and name not in running]
    found, floors, signals, linear, clearance, explanation, growth = {}, {}, {}, None, None, None, {}
    status, steps, estimate = jnp.where(valid, Status.ok, Status.invalid), jnp.zeros(()), jnp.full((), jnp.nan)
    if running or margins or times is not None:
        outcome = integrate(loop, running, options, fineness, valid, times, _margins_detail(margins, explains))
        found, floors, status, steps, signals, estimate, clearance, worst, explanation = outcome
        for name in margins:
            found[name], floors[name] = worst[name], jnp.zeros(())
            status = jnp.where((status == Status.ok) & jnp.isnan(worst[name]), Status.diverged, status)
    if FROZEN_GROWTH in margins:
        growth = {FROZEN_GROWTH: jnp.where(valid, found[FROZEN_GROWTH], jnp.nan)}
    if MARGIN in metrics:
        linear, steady = linear_loop(loop)
        status = jnp.where((status == Status.ok) & ~steady, Status.diverged, status)
        linear = jax.tree.map(lambda x: jnp.where(status == Status.ok, x, jnp.nan), linear)
    found = {name: jnp.where(status == Status.ok, value, jnp.nan) for name, value in found.items()} | growth
    return Evaluation(found, signals, linear, floors, status.astype(float), steps, estimate, clearance, explanation)
