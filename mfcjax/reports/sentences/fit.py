"""A fit's answer: whether to trust the model, each value with its interval, and the residuals."""

import math
from collections.abc import Iterator
from typing import Any

from mfcjax.base.outcomes import Verdict
from mfcjax.base.text import counted, listed
from mfcjax.plot.view import View
from mfcjax.plot.wording import percent, setting, with_unit, words
from mfcjax.systems.channels import prefixed

_BIASING_MISS = 0.05  # of the output's deviation: a model that misses more can have biased values
_WHY_NO_INTERVAL = {
    Verdict.undetermined: "not determined by the log",
    Verdict.on_bound: "on its bound",
    Verdict.ambiguous: "another value fits as well",
}


def value_and_interval(record: dict[str, Any]) -> tuple[str, str]:
    """To the second digit of the interval's width."""
    if record["verdict"] != Verdict.determined:
        return setting(record["value"], 3), _WHY_NO_INTERVAL[record["verdict"]]
    last = math.floor(math.log10(max(record["high"] - record["low"], 1e-300))) - 1

    def written(value: float) -> str:
        value = round(value, -last)
        return setting(value, min(max(math.floor(math.log10(abs(value) or 1)) - last + 1, 1), 9))

    return written(record["value"]), f"{written(record['low'])} to {written(record['high'])}"


def _trust(findings: dict[str, Any]) -> str:
    if not findings["trusted"]:
        reasons = "; and ".join(findings["objections"][:2])
        return f"Do not trust this model: {reasons}. Its intervals hold only if its equations are right."
    worst = max(findings["residuals"], key=lambda record: record["missed"])
    missed, whose = worst["missed"], "an output's" if "output" in worst else "the output's"
    size = f"{'under 1 %' if missed < 0.01 else percent(missed)} of {whose} deviation"
    scope = "within each window" if findings["windows"] else "for inputs like the log's"
    but = ""
    if any(record["verdict"] != Verdict.determined for record in findings["fit"].values()):
        but += " Not all of its parameters are known, though."
    if missed > _BIASING_MISS:
        but += " If its equations lack that part, the values may lie outside their intervals."
    if len({record["log"] for record in findings["residuals"]}) == 1:
        return f"The model follows its log, but is not validated on another: beyond white noise, it misses {size}.{but}"
    return f"The model is good enough to trust {scope}: beyond white noise, it misses {size} at the most.{but}"


def by_output(view: View) -> dict[str, list[dict[str, Any]]]:
    """The records of the residuals. A lone output has the empty name."""
    found = {}
    for record in view.findings["residuals"]:
        found.setdefault(record.get("output", ""), []).append(record)
    return found


def _of_output(view: View, output: str, records: list[dict[str, Any]]) -> str:
    measured = view.data[prefixed(output, "measured")]

    def amount(record: dict[str, Any]) -> str:
        size = "unknown" if record["rms"] is None else with_unit(setting(record["rms"], 3), measured)
        if record is not records[0] and record["initial_state"] == "own" and not view.findings["windows"]:
            return f"{size} in the {record['log']} (from an initial state fitted to it)"
        return f"{size} in the {record['log']}"

    whose = f" of {words(output)}" if output else ""
    return f"The RMS residual{whose} is {listed(map(amount, records))}."


def _residuals(view: View) -> str:
    text = " ".join(_of_output(view, output, records) for output, records in by_output(view).items())
    if windows := view.findings["windows"]:
        text += f" Each of {counted(windows, 'window')} has its own initial state."
    return text


def sentences(view: View) -> Iterator[str]:
    findings = view.findings
    yield _trust(findings)
    for name, record in findings["fit"].items():
        value, interval = value_and_interval(record)
        interval = f"95 %: {interval}" if record["verdict"] == Verdict.determined else f"no interval: {interval}"
        yield f"{words(name)} = {value} {record['unit']}".rstrip() + f" ({interval})."
    yield _residuals(view)
    if findings["is_correlated"]:
        correlation = setting(findings["residual_correlation"], 2 if findings["residual_correlation"] < 0.99 else 4)
        feedback = " In a closed loop, much such noise biases the values: check them with longer windows."
        but = feedback if findings["windows"] else ""
        correlation = f"up to {correlation}" if len(by_output(view)) > 1 else correlation
        yield f"Successive residuals correlate by {correlation}, and the intervals allow for that.{but}"
    if findings["begins_steady"] is not None:
        before = "its first input" if findings["begins_steady"] else "the plant's initial input"
        yield (
            f"Before a log, {before} is taken to have acted, since that fits better. The intervals rest on it, those "
            "of the initial state above all: set actuator.initial if you know it."
        )
    tried, at_best = findings["starts"]["tried"], findings["starts"]["at_best"]
    advice = " There may be a better one: raise fit.starts." if at_best == 1 else ""
    yield f"{at_best} of {counted(tried, 'start')} ended at this fit.{advice}"
