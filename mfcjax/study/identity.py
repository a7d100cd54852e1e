"""What a study is: as tables, as a fingerprint, and as `mfcjax check` tells it."""

import json
import math
from typing import Any

import equinox as eqx
import jax
import numpy as np
import tomli_w

from mfcjax.analysis.nominal import margin_batch
from mfcjax.batch import cache
from mfcjax.batch.equations import equations_key
from mfcjax.study.plan import Plan


def resolved(plan: Plan) -> dict[str, Any]:
    """The study's tables with plain names and with its defaults filled in. What TOML cannot hold is described."""
    study, experiment = plan.study, plan.experiment
    tables = study.model_dump(exclude_none=True, exclude={"scenario": True, "solver": {"method"}}) | plan.tables
    tables["solver"]["method"] = type(experiment.options.solver).__name__
    tables |= {"metrics": list(experiment.metrics), "set": experiment.fixed}
    tables |= {"samples": experiment.samples} if experiment.draws else {}
    tables |= {"tune": study.tune.model_dump(exclude_unset=True)} if study.tune else {}
    name = study.scenario
    if not isinstance(name, str):
        name = f"<Scenario of {type(experiment.scenario.plant).__name__}>"
    return {"scenario": name} | {key: value for key, value in tables.items() if value != {} or key == "sensitivity"}


def fingerprint(plan: Plan) -> str:
    """Equal for two studies only if they give the same results: it covers the code, the equations and the data."""
    experiment, scenario = plan.experiment, plan.experiment.scenario
    templates = {name: scenario.template(name, experiment.given) for name in experiment.controllers}
    return cache.digest(
        tomli_w.dumps(resolved(plan) | {"title": "", "plot": {}}),
        cache.software(but=("plot", "reports", "cli.py")),
        eqx.tree_pformat(experiment.options.solver),
        [equations_key(scenario, name, template, experiment.keys) for name, template in templates.items()],
        [(p.default, p.unit) for p in scenario.parameters.values()],
        [scenario.shown, scenario.plant.units, [peak.unit for peak in scenario.metrics.values()], plan.guarantee],
        *(np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(templates) if eqx.is_array(leaf)),
    )


def labels(plan: Plan) -> dict[str, str]:
    """The attributes that may change while the fingerprint stays."""
    study = tomli_w.dumps(resolved(plan))
    return {"title": plan.title, "study": study, "study_text": plan.source.text, "plot": json.dumps(plan.plot)}


def understood(plan: Plan) -> dict[str, Any]:
    experiment = plan.experiment
    distributions = experiment.draws.distributions if experiment.draws else {}
    unstable = [] if plan.task else plan.instability(margin_batch(experiment), {})  # a tuned design is not known yet
    return {
        "runs": experiment.points if plan.task else experiment.runs,
        "scenario": resolved(plan)["scenario"],
        "metrics": list(experiment.metrics),
        "set": {name: value if value != math.inf else "inf" for name, value in experiment.fixed.items()},
        "sweep": {name: len(axis) for name, axis in experiment.axes.items()},
        "sample": {name: f"{d.kind} {list(d.arguments)}" for name, d in distributions.items()},
        "samples": experiment.samples if distributions else 0,
        "limits": [str(limit) for limit in plan.limits],
        "tune": {name: list(ends) for name, ends in plan.task.box.bounds.items()} if plan.task else {},
        **({"reference": plan.reference.summary} if plan.reference else {}),
        "notes": plan.notes,
        "warnings": plan.warnings + unstable,
    }
