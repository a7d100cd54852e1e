"""The margins of one design, whether or not a study has asked for them, with all that a report says of them."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Complex, Float

from mfcjax.base.errors import InputError
from mfcjax.base.outcomes import LOOP_MARGINS, SENSITIVITY_PEAK, Status
from mfcjax.batch.batch import Batch, Checks
from mfcjax.batch.kernel import Request
from mfcjax.batch.keys import Keys
from mfcjax.scenario import Scenario
from mfcjax.solve.agreement import Check
from mfcjax.solve.options import Options

_TOLERANCE = 1e-4  # finer than usual, which places the moments closer and so makes the durations right
_MOST_STATES = 40  # of the plant. A larger one would keep a study waiting for what it has not asked


class Margins(NamedTuple):
    """The four `values`, and the `times` at which they are worst. If there are none, the `reason` says why.

    - `poor_duration`: for how long the sensitivity peak is above `POOR_SENSITIVITY`, or the frozen loop unstable.
    - `response`: L(jω) at the `frequencies` in rad/s, at the time of the worst sensitivity peak. If a frozen loop is
      unstable, that and all `times` are those of its fastest growth.
    """

    values: dict[str, float]
    times: dict[str, float]
    poor_duration: float
    unstable_duration: float
    frequencies: Float[np.ndarray, " n"]
    response: Complex[np.ndarray, " n"]
    reason: str = ""

    @classmethod
    def unknown(cls, reason: str) -> "Margins":
        return cls({}, {}, np.nan, np.nan, np.zeros(0), np.zeros(0, complex), reason)


def design_margins(
    scenario: Scenario, values: Mapping[str, Any], options: Options | None = None, keys: Keys | None = None
) -> Margins:
    """`values` has one value for each parameter that is given, and may name the `controller`."""
    if scenario.size > _MOST_STATES:
        return Margins.unknown(
            f"A plant of over {_MOST_STATES} states has its margins computed only if they are among the metrics."
        )
    options = options or Options(solver=None)
    options = dataclasses.replace(options, tolerance=min(float(options.tolerance), _TOLERANCE), reverse_mode=False)
    controller = str(np.asarray(values.get("controller", "mfc")).item())
    given = {name: value for name, value in values.items() if name != "controller"}
    request = Request(LOOP_MARGINS, is_brief=True, explains_margins=True)
    try:
        batch = Batch.of(scenario, [controller], given, request, options, keys=keys)
        solved = batch.under(Checks(Check.always))(given | {"controller": controller})
    except InputError as error:  # the loop is too large
        return Margins.unknown(str(error))

    found = jax.tree.map(lambda x: x[..., 0], solved.explanation)
    status, peak = Status(solved.status[0]), found.metrics[SENSITIVITY_PEAK]
    if np.isnan(peak):
        return Margins.unknown("The equations have no finite slopes at some moment of the run.")
    if status != Status.ok and peak < np.inf:  # one unstable moment decides them, whatever comes after it
        return Margins.unknown(f"The run's status is `{status.name}`, so not all of its moments are known.")
    if solved.error_estimate[0] >= 1:
        return Margins.unknown("Ever finer solves of the run did not agree on its margins.")
    return Margins(
        values={name: float(found.metrics[name]) for name in LOOP_MARGINS},
        times={name: float(found.times[name]) for name in LOOP_MARGINS},
        poor_duration=float(found.poor_duration),
        unstable_duration=float(found.unstable_duration),
        frequencies=found.frequencies,
        response=found.response.real + 1j * found.response.imag,
    )
