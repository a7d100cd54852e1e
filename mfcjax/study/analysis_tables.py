"""The tables that ask for an analysis, checked against the experiment before anything runs."""

import math
from typing import Any

import numpy as np

from mfcjax.analysis import bounds
from mfcjax.analysis.descent import Box
from mfcjax.analysis.tuning_problem import Task
from mfcjax.base.errors import InputError, NoGuarantee
from mfcjax.base.limits import Limit
from mfcjax.batch.draws import Joint
from mfcjax.batch.experiment import Experiment
from mfcjax.solve.switches import check_differentiable
from mfcjax.study import parameter_tables
from mfcjax.study.schema import MAX_DESIGNS, Guarantee, Peaking, Tune, WorstCase


def _check_differentiable(experiment: Experiment, box: Box) -> None:
    for controller in experiment.controllers:
        template = experiment.scenario.template(controller, [*experiment.given, *box.bounds])
        check_differentiable(experiment.scenario, template, list(box.bounds))


def tuning(tune: Tune, experiment: Experiment, box: Box, limits: list[Limit]) -> Task:
    scenario = experiment.scenario
    _check_differentiable(experiment, box)
    scenario.metric_names([tune.objective])
    robust = tune.model_fields_set & {"statistic", "tail", "probability"}
    if robust and not experiment.draws:
        raise InputError(f"tune.{min(robust)} is about draws. Add [sample], or remove it.")
    if "tail" in robust and tune.statistic != "cvar":
        raise InputError('tune.tail belongs to statistic = "cvar". Add that, or remove it.')
    if experiment.draws and experiment.samples * (1 - tune.probability) < 3:
        raise InputError(
            f"A probability of {tune.probability} needs at least {math.ceil(3 / (1 - tune.probability))} "
            "samples. Raise samples."
        )
    starts: Any = tune.starts
    if isinstance(starts, list):
        named = [parameter_tables.by_name(scenario, start) for start in starts]
        starts = [{k: parameter_tables.value(scenario, k, v) for k, v in start.items()} for start in named]
        for name in {name for start in starts for name in start} - box.bounds.keys():
            raise InputError(f"{name} stands in tune.starts but not in tune.bounds. Give it bounds, or remove it.")
    tail = tune.tail if tune.statistic == "cvar" else 1.0
    return Task(tune.objective, box, tuple(limits), tune.maximise, starts, tune.iterations, tail, tune.probability)


def worst_box(asked: WorstCase, experiment: Experiment) -> Box:
    """By default the extent of each distribution but a choice, within the parameter's physical range.

    What is drawn jointly has no box: its corners would be plants that no measurement has shown.
    """
    assert experiment.draws
    table = asked.box
    if table is None:
        table = {}
        for name, distribution in experiment.draws.distributions.items():
            (low, high), known = distribution.extent(), experiment.scenario.parameters[name]
            if distribution.kind != "choice" and not isinstance(distribution, Joint):
                low, high = max(low, known.at_least), min(high, known.at_most)
                if low <= known.above:  # that end is itself out of range
                    low = known.above + 1e-3 * (high - known.above)
                table[name] = [low, high]
        if not table and any(isinstance(d, Joint) for d in experiment.draws.distributions.values()):
            return Box({})
    box = parameter_tables.box(experiment.scenario, "worst_case.box", table)
    parameter_tables.check_apart({"[sweep]": experiment.axes, "worst_case.box": box.bounds})
    _check_differentiable(experiment, box)
    return box


def initial_states(asked: Peaking, experiment: Experiment) -> dict[str, np.ndarray]:
    scenario, table = experiment.scenario, parameter_tables.by_name(experiment.scenario, asked.initial)
    if not table or table.keys() & {"controller", "epsilon"}:
        raise InputError("peaking.initial needs axes of initial states, and neither controller nor epsilon.")
    if asked.epsilon[0] >= asked.epsilon[1]:
        raise InputError(f"peaking.epsilon must be [low, high], but is {asked.epsilon}.")
    if math.prod(map(parameter_tables.length, table.values())) > MAX_DESIGNS:
        raise InputError(f"peaking.initial has more than {MAX_DESIGNS:,} initial states. Use shorter axes.")
    scenario.template("mfc", [*experiment.in_focus(), *table])
    return {name: parameter_tables.axis(scenario, name, spec) for name, spec in table.items()}


def guarantee(asked: Guarantee, experiment: Experiment) -> bounds.Guarantee | NoGuarantee:
    """The guarantee at the point in focus, or the reason why there is none."""
    if experiment.draws:
        return NoGuarantee("A guarantee is about one plant, and [sample] draws many. Put the worst case in [set].")
    try:
        return bounds.guarantee(experiment.scenario, experiment.in_focus(), **asked.model_dump(exclude={"precision"}))
    except NoGuarantee as reason:
        return reason
