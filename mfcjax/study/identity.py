"""What a study is: as tables, and as a fingerprint."""

import json
from typing import Any

import equinox as eqx
import jax
import numpy as np
import tomli_w

from mfcjax.batch.compiling import cache
from mfcjax.batch.compiling.equations import equations_key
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
