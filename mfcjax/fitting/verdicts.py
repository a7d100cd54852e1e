"""What a fit comes to: each value with its interval or why it has none, and whether to trust the model.

`dataset` and `findings` put that into the form that is stored.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from mfcjax.base.outcomes import Verdict
from mfcjax.fitting.fit import ON_BOUND, Fitted
from mfcjax.fitting.logs import Comparison, Trace, titled
from mfcjax.fitting.problem import BIAS, Task
from mfcjax.systems.channels import prefixed

_PAIR_CORRELATION = 0.95  # the correlation from which two undetermined parameters are named as a pair
_MOST_MISSED = 0.2  # of the output's deviation: the residual, beyond white noise, of a model that is trusted
_VALIDATION_RATIO = 2.0  # a validation's residual may be so many times the fit's
_NEGLIGIBLE = 0.05  # of the output's deviation: a validation that misses so little may be worse still
_MOST_LEFT = 0.9  # with more of the output's deviation left, white or not, the model explains next to nothing
_DRAWS_RATIO = 1.5  # the draws' residual may be so many times the fit's
_SAME_END = 1.01  # times the best residual: a start that ends within it has found the best

Record = dict[str, Any]


def _verdict(fitted: Fitted, i: int) -> Verdict:
    """On the i-th parameter."""
    if fitted.spread.is_undetermined[i]:
        return Verdict.undetermined
    if not ON_BOUND < fitted.spread.z[i] < 1 - ON_BOUND:
        return Verdict.on_bound
    return Verdict.ambiguous if fitted.is_ambiguous[i] else Verdict.determined


def parameters(task: Task, fitted: Fitted) -> dict[str, Record]:
    spread, found = fitted.spread, {}
    reach = np.minimum(spread.reach, 1)  # a wider one would overflow on a logarithmic scale
    ends = spread.cube.values(np.array([spread.z - reach, spread.z + reach]))
    for i, (label, value) in enumerate(fitted.best.values.items()):
        verdict = _verdict(fitted, i)
        low, high = ends[label] if verdict == Verdict.determined else (np.nan, np.nan)
        unit = task.scenario.parameters[fitted.best.problem.acts[label][0]].unit
        if not unit and task.scenario.bare_name(label) == BIAS:
            unit = task.scenario.unit(label.removesuffix(BIAS) + "y")
        found[label] = {"value": value, "low": low, "high": high, "unit": unit, "verdict": verdict.value}
    return found


def residuals(task: Task, fitted: Fitted) -> list[Record]:
    """Those of all fitted logs together, and then of each validation log. Several outputs each have their own."""
    names = ["fitted logs" if len(task.logs) > 1 else "fitted log", *(log.name for log in task.validation)]
    return [
        {
            "log": name,
            **({"output": output} if output else {}),
            "samples": int(compared.is_sample.sum()),
            "rms": compared.rms,
            "deviation": compared.deviation,
            "missed": np.divide(compared.beyond_noise(task.every_log), compared.deviation),
            "initial_state": "own" if judged.from_own_start else "the fit's",
        }
        for name, judged in zip(names, (fitted.fitted, *fitted.validations), strict=True)
        for output, compared in zip(task.scenario.outputs, judged.outputs, strict=True)
    ]


def objections(fitted: Fitted, records: list[Record]) -> list[str]:
    """Why the model is not to be trusted."""
    return [*dict.fromkeys(_misfits(records)), *(cause for cause, _ in _unfinished(fitted))]


def _unfinished(fitted: Fitted) -> Iterator[tuple[str, str]]:
    """Each cause with its remedy."""
    if not fitted.converged:
        yield "the search stopped before converging", "Raise fit.iterations."
    if fitted.error_estimate >= 1:
        yield "ever tighter solves disagree", "Smooth the equations' jumps, or fit in windows: fit.window_length."


def _misfits(records: list[Record]) -> Iterator[str]:
    in_the_fit = {record.get("output", ""): record["rms"] for record in reversed(records)}
    for record in records:
        log, missed, channel = record["log"], record["missed"], record.get("output", "")
        ratio, output = np.divide(record["rms"], max(in_the_fit[channel], 1e-300)), titled("output", channel)
        where = f"{log}'s {output}" if channel else log
        if not np.isfinite(missed):
            yield f"it cannot be simulated through the {log}"
        elif record["rms"] > _MOST_LEFT * record["deviation"]:
            yield f"it explains next to nothing of the {where}, which may have too little excitation"
        elif missed > _MOST_MISSED:
            yield f"beyond white noise, it misses {100 * missed:.0f} % of the output's deviation in the {where}"
        elif missed > _NEGLIGIBLE and ratio > _VALIDATION_RATIO:
            yield f"its residual is {ratio:.1f} times as large in the {where}"


def _spikes(task: Task, compared: Comparison) -> Iterator[str]:
    is_spike, output = compared.is_spike, titled("output", task.scenario.outputs[compared.output])
    if count := int(is_spike.sum()):
        row, point = np.unravel_index(np.where(is_spike, np.abs(compared.residual), 0).argmax(), is_spike.shape)
        among = f", as one of {count} such" if count > 1 else ""
        yield (
            f"The {task.every_log[compared.log[row]].name}'s {output} leaps to {compared.measured[row, point]:.6g} at "
            f"{compared.time[row, point]:.6g} s, far from the simulation{among}. "
            "Least squares gives such a sample great weight. If it is a fault, empty its cell, or make it NaN."
        )


def _undetermined(fitted: Fitted) -> Iterator[str]:
    labels, spread = np.array(list(fitted.best.values)), fitted.spread
    both_unidentifiable = np.outer(spread.is_unidentifiable, spread.is_unidentifiable)
    closeness = np.where(both_unidentifiable, 1 - _PAIR_CORRELATION, _PAIR_CORRELATION)
    is_pair = (np.abs(spread.correlation) > closeness) | np.eye(len(labels), dtype=bool)
    groups = dict.fromkeys(tuple(labels[row & spread.is_undetermined]) for row in is_pair[spread.is_undetermined])
    for *others, last in (group for group in groups if len(group) > 1):
        yield (
            f"The log cannot tell {', '.join(others)} and {last} apart: only a combination of them is known, and "
            "they get no interval. Put one that you know in [set], or record a test that parts them."
        )
    if lone := [group[0] for group in groups if len(group) == 1]:
        yield (
            f"The log does not determine {', '.join(lone)}, so there is no interval. Put what you know in [set], or "
            "record a test with more excitation."
        )


def _remedy(task: Task, records: list[Record]) -> str:
    """For a model that misses a log."""
    if not task.window_length and not any(_misfits(records[: len(task.scenario.outputs)])):
        return (
            "It follows the fitted log. If the other starts from another state, put every initial.* in fit.bounds, "
            "with room for that state. Otherwise check the equations, and whether the rig was the same."
        )
    windows = "" if task.window_length else " A plant that integrates or is unstable needs fit.window_length."
    order = " Check too that each channel has the right column." if len(task.scenario.outputs) > 1 else ""
    return (
        "Check the equations, the bounds, the log's units and signs, and whether a dead time, an offset or the "
        f"initial state should be fitted too.{order}{windows}"
    )


def warnings(task: Task, fitted: Fitted, found: dict[str, Record]) -> Iterator[str]:
    for judged in (fitted.fitted, *fitted.validations):
        for compared in judged.outputs:
            yield from _spikes(task, compared)
    for cause, remedy in _unfinished(fitted):
        yield f"Do not trust these values: {cause}. {remedy}"
    records = residuals(task, fitted)
    if reason := next(_misfits(records), None):
        yield f"Do not trust this model: {reason}. {_remedy(task, records)}"
    yield from _undetermined(fitted)
    for label, record in found.items():
        if record["verdict"] == Verdict.on_bound:
            yield (
                f"{label} rests on its bound of {record['value']:.6g}, and gets no interval. Widen the bounds; or, if "
                "it can go no further, put it in [set]."
            )
    if ambiguous := [label for label, record in found.items() if record["verdict"] == Verdict.ambiguous]:
        other = ", ".join(f"{label} = {fitted.other_minimum[label]:.4g}" for label in ambiguous)
        yield (
            f"Another fit is as good, with {other}. These get no interval, and the draws hold only the "
            "first. Narrow the bounds to the one that is right."
        )
    if fitted.draws_rms > _DRAWS_RATIO * fitted.rms + 1e-3 * fitted.fitted.outputs[0].deviation:
        yield (
            f"The draws fit the log worse than they should: their median residual is {fitted.draws_rms:.3g}, against "
            f"{fitted.rms:.3g}. A study on them errs on the wide side. Fit fewer parameters, or a longer log."
        )


def _over_time(task: Task, fitted: Fitted) -> dict[str, Any]:
    """All logs in a row, at the times at which any output has a sample. The others are NaN there."""
    scenario, pieces, logs = task.scenario, task.pieces, task.every_log
    is_point = np.isfinite(pieces.grid)
    log, time = pieces.log[np.nonzero(is_point)[0]], pieces.grid[is_point]

    def variable(values: np.ndarray, like: str) -> tuple[Any, ...]:
        return "point", values, {"units": scenario.unit(like)}

    def driving(traces: list[Trace]) -> np.ndarray:
        return np.concatenate([trace.at(time[log == i]) for i, trace in enumerate(traces)])

    variables = {
        "log": ("point", log, {"meaning": "the index in log_name"}),
        "log_name": ("logs", [one.name for one in logs]),
        "time": variable(time, "t"),
    }
    for i, input in enumerate(scenario.inputs):
        variables[prefixed(input, "input")] = variable(driving([one.inputs[i] for one in logs]), prefixed(input, "u"))
    for name in logs[0].logged:
        variables[f"{name}.logged"] = variable(driving([one.logged[name] for one in logs]), name)
    for i, (output, part) in enumerate(zip(scenario.outputs, pieces.parts, strict=True)):
        residual = np.concatenate([judged.outputs[i].residual for judged in (fitted.fitted, *fitted.validations)])
        columns = np.stack([pieces.is_sample[:, part], pieces.output[:, part], pieces.output[:, part] + residual], -1)
        has_sample, *signals = pieces.on_grid(part, columns)[is_point].T
        for name, values in zip(("measured", "simulated"), signals, strict=True):
            variables[prefixed(output, name)] = variable(np.where(has_sample, values, np.nan), prefixed(output, "y"))
    return variables


def dataset(task: Task, fitted: Fitted, found: dict[str, Record]) -> xr.Dataset:
    labels, bounds = list(found), np.array(list(fitted.best.problem.box.bounds.values()))
    variables = {
        "status": "ok",
        **{key: ("parameter", [record[key] for record in found.values()]) for key in found[labels[0]]},
        "lower_bound": ("parameter", bounds[:, 0]),
        "upper_bound": ("parameter", bounds[:, 1]),
        "correlation": (("parameter", "other"), fitted.spread.correlation),
        "draws": (("parameter", "draw"), np.array(list(fitted.draws.values()))),
        "starts": (("parameter", "start"), np.array(list(fitted.starts.values()))),
        "start_rms": ("start", fitted.start_rms),
    }
    return xr.Dataset(variables | _over_time(task, fitted), {"parameter": labels, "other": labels})


def findings(task: Task, fitted: Fitted, found: dict[str, Record]) -> dict[str, Any]:
    records = residuals(task, fitted)
    doubts = objections(fitted, records)
    return {
        "fit": found,
        "held": dict(task.fixed),
        "residuals": records,
        "trusted": not doubts,
        "objections": doubts,
        "converged": fitted.converged,
        "starts": {
            "tried": task.starts,
            "at_best": int((fitted.start_rms <= _SAME_END * fitted.start_rms.min()).sum()),
        },
        "windows": len(fitted.best.problem.rows) if task.window_length else 0,
        "residual_correlation": max(output.correlation for output in fitted.fitted.outputs),
        "is_correlated": fitted.spread.is_correlated or bool(fitted.best.problem.noises),
        "draws_rms": fitted.draws_rms,
        "error_estimate": fitted.error_estimate,
        "begins_steady": fitted.begins_steady,
    }
