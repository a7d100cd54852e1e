"""All that is asked of one run, as a pure function of its parameter values."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from mfcjax.scenario import MARGIN, Scenario
from mfcjax.solve.options import Options, Status
from mfcjax.solve.run import integrate
from mfcjax.solve.stability import stability_margin
from mfcjax.systems.loop import ClosedLoop
from mfcjax.systems.types import Named, Scalar


class Evaluation(NamedTuple):
    metrics: Named
    status: Int[Array, ""]
    steps: Scalar
    signals: Named


def evaluate(
    scenario: Scenario,
    template: ClosedLoop,
    values: Mapping[str, Any],
    metrics: Sequence[str],
    options: Options,
    times: Float[Array, " times"] | None = None,
) -> Evaluation:
    """The metrics of a run that is not `ok` are NaN, with a zero derivative. The margin alone needs no run."""
    loop, valid = scenario.configure(template, values)
    peaks = [name for name in metrics if name != MARGIN]
    found, status, steps, signals = {}, jnp.where(valid, Status.ok, Status.invalid), jnp.zeros(()), {}
    if peaks or times is not None:
        outcome = integrate(loop, [scenario.metrics[name] for name in peaks], options, valid, times)
        found = dict(zip(peaks, outcome.peaks, strict=True))
        status, steps, signals = outcome.status, outcome.steps, outcome.signals
    if MARGIN in metrics:
        found[MARGIN] = stability_margin(loop)
        status = jnp.where((status == Status.ok) & jnp.isnan(found[MARGIN]), Status.diverged, status)
    found = {name: jnp.where(status == Status.ok, value, jnp.nan) for name, value in found.items()}
    return Evaluation(found, status, steps, signals)
