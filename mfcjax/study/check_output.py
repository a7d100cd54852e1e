"""What `mfcjax check` prints."""

import math
from typing import Any

from mfcjax.analysis.nominal import margin_batch
from mfcjax.batch.draws import Distribution, Joint
from mfcjax.fitting.problem import Task
from mfcjax.scenario import Scenario
from mfcjax.study.identity import resolved
from mfcjax.study.plan import Plan
from mfcjax.systems.parameters import Parameter


def _of_fit(plan: Plan, task: Task) -> dict[str, Any]:
    return {
        "runs": task.starts,
        "scenario": resolved(plan)["scenario"],
        "set": {name: value if math.isfinite(value) else str(value) for name, value in task.fixed.items()},
        "fit": {name: list(ends) for name, ends in task.bounds.items()},
        "logs": {log.name: f"{len(log.time):,} samples in {log.time[-1]:g} s" for log in task.every_log},
        "notes": plan.notes,
        "warnings": plan.warnings,
    }


def _distribution(drawn: Distribution) -> str:
    if isinstance(drawn, Joint):
        return "in {}, from {:.5g} to {:.5g}".format(drawn.kind, *drawn.extent())
    return f"{drawn.kind} {list(drawn.arguments)}"


def understood(plan: Plan) -> dict[str, Any]:
    if plan.fit:
        return _of_fit(plan, plan.fit.task)
    experiment = plan.experiment
    distributions = experiment.draws.distributions if experiment.draws else {}
    unstable = [] if plan.task else plan.instability(margin_batch(experiment), {})  # a tuned design is not known yet
    return {
        "runs": experiment.points if plan.task else experiment.runs,
        "scenario": resolved(plan)["scenario"],
        "metrics": list(experiment.metrics),
        "set": {name: str(x) if x in (math.inf, -math.inf) else x for name, x in experiment.fixed.items()},
        "sweep": {name: len(axis) for name, axis in experiment.axes.items()},
        "sample": {name: _distribution(d) for name, d in distributions.items()},
        "samples": experiment.samples if distributions else 0,
        "limits": [str(limit) for limit in plan.limits],
        "tune": {name: list(ends) for name, ends in plan.task.box.bounds.items()} if plan.task else {},
        **({"reference": plan.reference.summary} if plan.reference else {}),
        "notes": plan.notes,
        "warnings": plan.warnings + unstable,
    }


def _entry(value: Any) -> str:
    if isinstance(value, list):
        return ", ".join(map(_entry, value))
    if isinstance(value, float):
        return f"{value:.5g}"
    return f"{value:,}" if type(value) is int else str(value)


def parameters(scenario: Scenario) -> dict[str, str]:
    """Each parameter's default and range, in words."""

    def default(p: Parameter) -> str:
        if p.follows:
            return "derived unless given"
        return f"{p.default:g} {p.unit}".strip() if math.isfinite(p.default) else "none"

    return {"controller": ", ".join(scenario.controllers)} | {
        name: f"{default(p)} ({p.rule})" for name, p in scenario.parameters.items()
    }


def as_text(summary: dict[str, Any]) -> str:
    lines = []
    for key, value in summary.items():
        if isinstance(value, dict) and value:
            suffix = " values" if key == "sweep" else ""
            lines += [f"{key}:", *(f"  {name}: {_entry(item)}{suffix}" for name, item in value.items())]
        elif key == "notes":
            lines += value
        elif value and key != "warnings":
            lines.append(f"{key}: {_entry(value)}")
    return "\n".join(lines)
