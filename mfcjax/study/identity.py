"""What a study is: as tables, and as a fingerprint."""

import json
from typing import Any

import equinox as eqx
import jax
import numpy as np
import tomli_w

from mfcjax.batch import cache
from mfcjax.batch.keys import loop_key
from mfcjax.study.plan import Plan


def _without_arrays(log: Any) -> Any:
    if isinstance(log, list):
        return [_without_arrays(one) for one in log]
    return {key: f"<{len(value):,} values>" if key in ("t", "u", "y") else value for key, value in log.items()}


def _measurements(plan: Plan) -> list[bytes]:
    logs = plan.fit.task.every_log if plan.fit else ()
    columns = [column for log in logs for column in (log.input_time, log.input, log.time, log.output)]
    columns += [np.array(joint.arguments) for joint in plan.measured.drawn.values()]
    return [column.tobytes() for column in columns]


def resolved(plan: Plan) -> dict[str, Any]:
    """The study's tables with plain names and with its defaults filled in. What TOML cannot hold is described."""
    study, experiment = plan.study, plan.experiment
    tables = study.model_dump(exclude_none=True, exclude={"scenario": True, "solver": {"method"}}) | plan.tables
    tables["solver"]["method"] = type(experiment.options.solver).__name__ if experiment.options.solver else "Rodas4"
    undrawn = {name: value for name, value in experiment.fixed.items() if name not in plan.measured.drawn}
    tables |= {"metrics": list(experiment.metrics), "set": undrawn}  # with a fit's values
    tables |= {"samples": experiment.samples} if experiment.draws else {}
    tables |= {"tune": study.tune.model_dump(exclude_unset=True)} if study.tune else {}
    if plan.fit:
        logs = {key: _without_arrays(tables["fit"][key]) for key in ("log", "validation")}
        tables |= {"fit": tables["fit"] | logs, "set": dict(plan.fit.task.fixed), "metrics": {}}
    name = study.scenario
    if not isinstance(name, str):
        name = f"<Scenario of {type(experiment.scenario.plant).__name__}>"
    telling = ["sensitivity", *["sample"] * bool(plan.measured.drawn)]  # even if they are empty
    return {"scenario": name} | {key: value for key, value in tables.items() if value != {} or key in telling}


def fingerprint(plan: Plan) -> str:
    """Equal for two studies only if they give the same results: it covers the code, the equations and the data."""
    experiment, scenario = plan.experiment, plan.experiment.scenario
    templates = {name: scenario.template(name, experiment.given) for name in experiment.controllers}
    return cache.digest(
        tomli_w.dumps({key: value for key, value in resolved(plan).items() if key not in ("title", "plot")}),
        cache.software(but=("plot", "reports", "cli.py")),
        eqx.tree_pformat(experiment.options.other_solver),
        [loop_key(scenario.around(name, template), experiment.keys) for name, template in templates.items()],
        [(p.default, p.unit) for p in scenario.parameters.values()],
        [scenario.shown, scenario.plant.units, [peak.unit for peak in scenario.metrics.values()], plan.guarantee],
        *(np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(templates) if eqx.is_array(leaf)),
        *_measurements(plan),
    )


def labels(plan: Plan) -> dict[str, str]:
    """The attributes that may change while the fingerprint stays."""
    study = tomli_w.dumps(resolved(plan))
    return {"title": plan.title, "study": study, "study_text": plan.source.text, "plot": json.dumps(plan.plot)}
