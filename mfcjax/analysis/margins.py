"""The margins of a design, whether or not a study has asked for them, with all that a report says of them."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from mfcjax.base.errors import InputError
from mfcjax.base.limits import ACTIVE, Limit, badness
from mfcjax.base.outcomes import (
    DELAY_MARGIN,
    GAIN_MARGIN,
    LOOP_MARGINS,
    PHASE_MARGIN,
    POOR_SENSITIVITY,
    SENSITIVITY_PEAK,
    Status,
    bare,
)
from mfcjax.base.text import listed, margin_digits
from mfcjax.batch.batch import Batch, Checks
from mfcjax.batch.experiment import Experiment
from mfcjax.batch.kernel import Request
from mfcjax.batch.sites import Solved, Values, count_runs
from mfcjax.solve.agreement import Check
from mfcjax.systems.channels import prefixed

_TOLERANCE = 1e-4  # finer than usual, which places the moments closer and so makes the durations right
_MOST_STATES = 40  # of the plant. A larger one would keep a study waiting for what it has not asked
_PHRASES = {
    PHASE_MARGIN: "a phase margin of {:.{digits}g}°",
    GAIN_MARGIN: "a gain margin of {:.{digits}g}",
    DELAY_MARGIN: "a delay margin of {:.{digits}g} s",
    SENSITIVITY_PEAK: "a sensitivity peak of {:.{digits}g}",
}


def remedy(limits: Sequence[Limit]) -> str:
    """For poor margins, in a study with these `limits`."""
    if any(limit.metric == SENSITIVITY_PEAK and not limit.lower for limit in limits):
        return f"It breaks the limit on {SENSITIVITY_PEAK}. Try other gains, a shorter sample time, or less delay."
    return f"To rule that out, add the line {SENSITIVITY_PEAK} = {POOR_SENSITIVITY:g} to [limits]."


def _allowed_peak(name: str, limits: Sequence[Limit]) -> float:
    """Whoever has limited the sensitivity peak knows of it, and may allow more."""
    own = [limit.value or 0.0 for limit in limits if limit.metric in (name, bare(name)) and not limit.lower]
    return max(POOR_SENSITIVITY, *own) * (1 + ACTIVE) if own else POOR_SENSITIVITY


class Margins(NamedTuple):
    """The four `values`, and the `times` at which they are worst. If there are none, the `reason` says why.

    - With several inputs, the `values` hold each input's own four too.
    - `poor_duration`: for how long the sensitivity peak is above `POOR_SENSITIVITY`, or the frozen loop unstable.
    - `response`: L(jω) at the `frequencies` in rad/s, at the time of the worst sensitivity peak. If a frozen loop is
      unstable, that and all `times` are those of its fastest growth.
    - `input`: the one with the worst peak, if there are several. The durations and the response are its.
    """

    values: dict[str, float]
    times: dict[str, float]
    poor_duration: float
    unstable_duration: float
    frequencies: Float[np.ndarray, " n"] = np.zeros(0)
    response: Complex[np.ndarray, " n"] = np.zeros(0, complex)
    reason: str = ""
    input: str = ""

    @classmethod
    def unknown(cls, reason: str) -> "Margins":
        return cls({}, {}, np.nan, np.nan, reason=reason)

    def record(self) -> dict[str, Any]:
        """As a study's findings hold them."""
        times = {f"{name}_time": time for name, time in self.times.items()}
        durations = {"poor_duration": self.poor_duration, "unstable_duration": self.unstable_duration}
        return self.values | times | durations | ({"input": self.input} if self.input else {})

    @classmethod
    def read(cls, record: Mapping[str, Any]) -> "Margins":
        """From a `record` that was stored, in which `None` is infinite."""
        values = {name: math.inf if record[name] is None else record[name] for name in LOOP_MARGINS}
        times = {name: record[f"{name}_time"] for name in LOOP_MARGINS}
        return cls(values, times, record["poor_duration"], record["unstable_duration"], input=record.get("input", ""))

    def are_poor(self, limits: Sequence[Limit] = ()) -> bool:
        peaks = {name: value for name, value in self.values.items() if bare(name) == SENSITIVITY_PEAK}
        at_inputs = {name: value for name, value in peaks.items() if name != SENSITIVITY_PEAK} or peaks
        return any(peak > _allowed_peak(name, limits) or peak == math.inf for name, peak in at_inputs.items())

    def in_words(self) -> str:
        """What the design "has"."""
        when = self.times[SENSITIVITY_PEAK]
        if self.values[SENSITIVITY_PEAK] == math.inf:
            return (
                f"no margins: its loop is unstable for {self.unstable_duration:.3g} s of the run, most at {when:.3g} s"
            )
        finite = [name for name in LOOP_MARGINS if self.values[name] < math.inf]
        times = {name: f"{self.times[name]:.3g} s" for name in finite}
        phrases = {
            name: _PHRASES[name].format(self.values[name], digits=margin_digits(self.values[name])) for name in finite
        }
        if not any(self.times[name] for name in finite):
            text = f"{listed(phrases.values())}, at the start of the run and no worse later"
        elif len(set(times.values())) == 1:
            text = f"{listed(phrases.values())}, at the worst moment of the run, {when:.3g} s"
        else:
            text = listed(f"{phrases[name]} (worst at {times[name]})" for name in finite)
        if endless := [name.removesuffix("_margin") for name in LOOP_MARGINS if name not in finite]:
            text += f". Its {listed(endless)} margin{'s are' if len(endless) > 1 else ' is'} infinite"
        if self.input:
            text += f". Each is the worst over the inputs, and the peak is at {self.input}"
        if self.values[SENSITIVITY_PEAK] > POOR_SENSITIVITY:
            text += f". The peak is above {POOR_SENSITIVITY:g} for {self.poor_duration:.3g} s"
        return text


def worst_of(runs: Sequence[Margins]) -> tuple[Margins, int]:
    """Each margin at its worst over these runs of one design, and the run with the worst sensitivity peak.

    The durations and the response are that run's. One unstable run decides, even if others have no margins.
    """
    known = [i for i, run in enumerate(runs) if not run.reason]
    worst = max(known, key=lambda i: (runs[i].values[SENSITIVITY_PEAK], runs[i].unstable_duration), default=0)
    if known and runs[worst].values[SENSITIVITY_PEAK] == math.inf:
        return runs[worst], worst
    if unknown := [i for i, run in enumerate(runs) if run.reason]:
        return runs[unknown[0]], unknown[0]
    names = runs[worst].values
    by_margin = {name: max(runs, key=lambda run, name=name: badness(name) * run.values[name]) for name in names}
    values = {name: run.values[name] for name, run in by_margin.items()}
    times = {name: by_margin[name].times[name] for name in LOOP_MARGINS}
    return runs[worst]._replace(values=values, times=times), worst


def _names(inputs: Sequence[str]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(prefixed(input, name) for input in ("", *inputs) for name in LOOP_MARGINS))


def margins_of_runs(experiment: Experiment, values: Values) -> list[Margins]:
    """Of a few runs of the experiment, with these `values`."""
    scenario, count = experiment.scenario, count_runs(values)
    if scenario.size > _MOST_STATES:
        reason = f"A plant of over {_MOST_STATES} states has its margins computed only if they are among the metrics."
        return [Margins.unknown(reason)] * count
    tolerance = min(float(experiment.options.tolerance), _TOLERANCE)
    options = dataclasses.replace(experiment.options, tolerance=tolerance, reverse_mode=False)
    controllers = dict.fromkeys(np.ravel(values["controller"]).tolist())
    request = Request(_names(scenario.inputs), is_brief=True, explains_margins=True)
    try:
        batch = Batch.of(scenario, controllers, experiment.given, request, options, keys=experiment.keys)
        solved = batch.under(Checks(Check.always, experiment.checks.shorter))(values)
    except InputError as error:  # the loop is too large
        return [Margins.unknown(str(error))] * count
    return [_of_run(solved.of(np.array(run)), scenario.inputs) for run in range(count)]


def _of_run(run: Solved, inputs: Sequence[str]) -> Margins:
    assert run.explanation
    found, status = run.explanation, Status(run.status)
    peak = found.metrics[SENSITIVITY_PEAK]
    if np.isnan(peak):
        return Margins.unknown("The equations have no finite slopes at some moment of the run.")
    if status != Status.ok and peak < np.inf:  # one unstable moment decides them, whatever comes after it
        return Margins.unknown(f"The run's status is `{status.name}`, so not all of its moments are known.")
    if run.error_estimate >= 1:
        return Margins.unknown("Ever finer solves of the run did not agree on its margins.")
    at_inputs = run.metrics if status == Status.ok else {}  # else it is unstable, and all inputs are alike
    values = {**at_inputs, **found.metrics}
    return Margins(
        values={name: float(values.get(name, values[bare(name)])) for name in _names(inputs)},
        times={name: float(found.times[name]) for name in LOOP_MARGINS},
        poor_duration=float(found.poor_duration),
        unstable_duration=float(found.unstable_duration),
        frequencies=np.asarray(found.frequencies),
        response=np.asarray(found.response.real + 1j * found.response.imag),
        input=inputs[int(found.input)],
    )
