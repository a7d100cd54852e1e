"""The analyses that follow a study's runs. Each adds tables to the findings and arrays to the results."""

import dataclasses
import functools
from typing import Any

import numpy as np
import xarray as xr

from mfcjax.analysis import bounds, nominal
from mfcjax.analysis.peaking import compare_peaks
from mfcjax.analysis.sensitivity import sobol_indices
from mfcjax.analysis.statistics import statistics, worst_runs
from mfcjax.analysis.worst_case import worst_case
from mfcjax.base.errors import NoGuarantee
from mfcjax.batch.checkpoints import Arrays, Checkpoints
from mfcjax.batch.kernel import Request
from mfcjax.batch.experiment import Experiment
from mfcjax.batch.storing import store
from mfcjax.study.plan import Plan
from mfcjax.study.progress import Monitor
from mfcjax.study.summary_records import quantile_records, ranges, records

_FEW_RUNS = 32
_RESOLVED = 0.01  # of the tolerance. A metric that scatters less may show nothing but the solver's error


@dataclasses.dataclass
class Found:
    tables: dict[str, Any] = dataclasses.field(default_factory=dict)
    groups: dict[str, xr.Dataset] = dataclasses.field(default_factory=dict)


def analyse(plan: Plan, data: xr.Dataset, found: Found, monitor: Monitor, kept: Checkpoints) -> None:
    experiment, study = plan.experiment, plan.study
    if experiment.draws:
        _monte_carlo(plan, data, found)
    else:
        if experiment.runs <= _FEW_RUNS:
            found.tables["results"] = records(data, ["status", *experiment.metrics])
        found.tables |= ranges(data, experiment.metrics, plan.limits)
    if study.sensitivity:
        _sensitivity(experiment, found, monitor, kept)
    if study.worst_case:
        _worst_case(plan, data, found, monitor, kept)
    if isinstance(plan.guarantee, NoGuarantee):
        found.tables["guarantee"] = {"given": False, "reason": str(plan.guarantee)}
        monitor.warn(f"No guarantee is given. {plan.guarantee}")
    elif plan.guarantee:
        _guarantee(plan, plan.guarantee, found)
    if study.peaking:
        _peaking(plan, found, monitor)


def _worst_case(plan: Plan, data: xr.Dataset, found: Found, monitor: Monitor, kept: Checkpoints) -> None:
    experiment, asked, box = plan.experiment, plan.study.worst_case, plan.worst_box
    assert asked and box
    with monitor.stage("Searching for the worst case"):
        columns = kept.keep("worst case", functools.partial(worst_case, experiment, data, asked.metric, box))
    on_grid = {name: (tuple(experiment.axes), column.reshape(experiment.grid)) for name, column in columns.items()}
    found.tables["worst_case_box"] = [{"parameter": k, "low": a, "high": b} for k, (a, b) in box.bounds.items()]
    found.tables["drawn_jointly"] = list(plan.measured.drawn)
    found.tables["worst_case"] = records(xr.Dataset(on_grid, store.coordinates(experiment)), list(columns))
    if (columns[experiment.estimate] >= 1).any():
        monitor.warn(f"The worst case is not resolved, so only the size of its {asked.metric} means something.")
    if not columns["converged"].all():
        monitor.warn(
            f"The search for the worst case did not converge: it ran out of steps, or {asked.metric} has no slope to "
            "follow. There may be worse cases. Narrow worst_case.box, or raise samples."
        )


def _peaking(plan: Plan, found: Found, monitor: Monitor) -> None:
    experiment, asked = plan.experiment, plan.study.peaking
    assert asked
    base, (low, high) = dataclasses.replace(experiment, fixed=experiment.in_focus()), asked.epsilon
    with monitor.stage("Comparing the peak inputs"):
        finding, found.groups["peaking"] = compare_peaks(base, plan.initial, (low, high))
    at = [
        _slice(experiment, "controller", *plan.initial),
        "the nominal values of what [sample] draws" * bool(experiment.draws),
    ]
    found.tables["peaking"] = finding | {"at": ", ".join(filter(None, at))}


def _slice(experiment: Experiment, *free: str) -> str:
    """Where the swept parameters are held, for a finding that is about one slice of the sweep."""
    held = experiment.axes.keys() - {"epsilon", *free}
    return nominal.describe({name: value for name, value in experiment.in_focus().items() if name in held})


def _monte_carlo(plan: Plan, data: xr.Dataset, found: Found) -> None:
    metrics = plan.experiment.metrics
    found.groups["statistics"] = table = statistics(data, metrics, plan.limits, plan.study.sampler)
    found.tables["probabilities"] = records(table, ["probability", "low", "high"])
    found.tables["quantiles"] = quantile_records(table, metrics)
    worst = worst_runs(data, metrics, plan.limits, plan.experiment.horizon)
    found.tables["worst_draws"] = [records(data, ["status", *metrics], run, run + 1)[0] for run in worst]


def _sensitivity(experiment: Experiment, found: Found, monitor: Monitor, kept: Checkpoints) -> None:
    assert experiment.draws
    draws, batch = experiment.draws.with_noise_drawn(), experiment.batch(Request(experiment.metrics))
    resolution = _RESOLVED * float(experiment.options.tolerance)

    def at(point: int) -> Arrays:
        def evaluate(values: dict[str, np.ndarray]) -> list[np.ndarray]:
            solved = batch(experiment.at(point) | values, advance)
            return [solved.metrics[name] for name in experiment.metrics]

        return {"indices": sobol_indices(evaluate, draws, resolution)}

    points, copied = experiment.distinct_points()
    runs = len(points) * experiment.samples * (len(draws.factors) + 2)
    with monitor.stage("Estimating Sobol indices", runs) as advance:
        indices = np.array([kept.keep(f"indices {p}", functools.partial(at, p))["indices"] for p in points])[copied]
    found.groups["sensitivity"] = table = _labelled_indices(experiment, draws.factors, indices)
    found.tables["sensitivity"] = records(table, [str(name) for name in table.data_vars])
    if np.isnan(indices).any():
        monitor.warn(
            "Some Sobol indices are undefined: a run failed, or the metric is infinite, or it varies too little to "
            "tell from the solver's error. Narrow the distributions in the first two cases, and lower "
            "solver.tolerance in the last."
        )


def _labelled_indices(experiment: Experiment, factors: list[str], indices: np.ndarray) -> xr.Dataset:
    dims = (*experiment.axes, "metric", "parameter")
    columns = {
        order + bound: (dims, indices[:, :, i, :, j].reshape(*experiment.grid, len(experiment.metrics), -1))
        for i, order in enumerate(("first_order", "total"))
        for j, bound in enumerate(("", "_low", "_high"))
    }
    labels = {"metric": list(experiment.metrics), "parameter": factors}
    return xr.Dataset(columns, store.coordinates(experiment) | labels)


def _bound(guarantee: bounds.Guarantee, method: bounds.Method, epsilon: float, wanted: float | None) -> dict[str, Any]:
    bounded = "|y − y_d|" if method.endswith("output") else "‖ξ − ξ_d‖"
    found = {
        "method": method,
        "bounds": bounded,
        "epsilon": epsilon,
        "guaranteed": guarantee.precision(epsilon, method),
    }
    return found | {"wanted": wanted, "largest epsilon": guarantee.epsilon(wanted, method)} if wanted else found


def _guarantee(plan: Plan, guarantee: bounds.Guarantee, found: Found) -> None:
    experiment, asked = plan.experiment, plan.study.guarantee
    assert asked
    epsilon = float(bounds.configured(experiment.scenario, experiment.in_focus())[1]["epsilon"])
    is_for_all = bounds.COVERED.issuperset(experiment.controllers)
    found.tables["guarantee"] = {
        "given": True,
        **dataclasses.asdict(guarantee),
        "holds while": nominal.describe(asked.region),
        "at": _slice(experiment, "controller") if is_for_all else _slice(experiment),
    }
    found.tables["bounds"] = [_bound(guarantee, method, epsilon, asked.precision) for method in bounds.METHODS]
    swept = experiment.axes.get("epsilon", [epsilon / 10, epsilon])
    epsilons = np.geomspace(np.min(swept), np.max(swept), 64)
    curves = {method: ("epsilon", [guarantee.precision(e, method) for e in epsilons]) for method in bounds.METHODS}
    found.groups["guarantee"] = xr.Dataset(curves, {"epsilon": epsilons}, {"region": nominal.describe(asked.region)})


def hazards(experiment: Experiment) -> list[dict[str, Any]]:
    """Each hazard's threshold, with the axes along which it changes."""
    grid = dict(zip(experiment.axes, np.ix_(*experiment.axes.values()), strict=True))
    values = {name: grid.get(name, experiment.nominal(name)) for name in experiment.scenario.parameters}
    found = []
    for hazard in experiment.scenario.hazards:
        threshold = np.asarray(hazard.threshold(values))
        coords = {name: experiment.axes[name] for name, size in zip(grid, threshold.shape, strict=False) if size > 1}
        if hazard.metric in experiment.metrics and threshold.size <= 10**5:
            found.append(
                {"label": hazard.label, "metric": hazard.metric, "coords": coords, "threshold": threshold.squeeze()}
            )
    return found
