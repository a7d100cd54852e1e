"""A study's best designs. An unstable run can end `ok`, so their loops' poles are looked at before they are named."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Int

from mfcjax.analysis.designs import Criteria, Designs, Point
from mfcjax.analysis.stability import Points, Stability, affordable
from mfcjax.base.outcomes import MARGIN
from mfcjax.batch.experiment import Experiment

_MOST_POINTS = 2048  # in a grid up to this size, every point is looked at
_MOST_CONDITIONS = 64  # of a design in a larger grid: corners, and others at random


class Best(NamedTuple):
    findings: dict[str, Any]
    unstable: list[int]  # the grid points that were found to be
    shown: Point  # where the signals are not taken in focus: at the design that is named, or where the loop works
    designs: Designs | None  # unless there are too many to hold


def _conditions(experiment: Experiment, designs: Designs) -> dict[str, Points]:
    """Indices on the axes that are no choices."""
    sizes = {name: len(axis) for name, axis in experiment.axes.items() if name not in designs.axes}
    count, most = math.prod(sizes.values()), affordable(experiment, _MOST_CONDITIONS)
    if count <= most or experiment.points <= affordable(experiment, _MOST_POINTS):
        return dict(zip(sizes, np.indices(tuple(sizes.values())).reshape(len(sizes), count), strict=True))
    rng = np.random.default_rng(0)
    return {k: np.append(rng.choice([0, n - 1], most // 2), rng.integers(n, size=most // 2)) for k, n in sizes.items()}


def _points(experiment: Experiment, designs: Designs, chosen: Points) -> Int[np.ndarray, "n conditions"]:
    indices = _conditions(experiment, designs)
    indices |= dict(zip(designs.axes, np.unravel_index(chosen[:, None], designs.shape), strict=True))
    return np.ravel_multi_index([indices[name] for name in experiment.axes], experiment.grid)


def _front(designs: Designs, depth: int) -> Points:
    """The first designs by each metric, for each controller."""
    own = [designs.sound & designs.under(name) for name in designs.controllers]
    return np.unique(
        np.concatenate([designs.ranked(m, part)[:depth] for m in designs.criteria.metrics for part in own])
    )


def _rule_out(stability: Stability, designs: Designs) -> list[int]:
    """Look ever further down the ranks, until every leader is stable. Gives the unstable grid points."""
    experiment, seen, unstable = stability.experiment, np.zeros(0, int), []
    depth = designs.count if experiment.points <= affordable(experiment, _MOST_POINTS) else 1
    while len(np.setdiff1d(_front(designs, 1), seen)):
        chosen = np.setdiff1d(_front(designs, depth), seen)
        points = _points(experiment, designs, chosen)
        distinct, places = np.unique(points, return_inverse=True)
        found = stability.unstable_at(distinct)
        designs.sound.flat[chosen[found[places].reshape(points.shape).any(1)]] = False
        seen, depth, unstable = np.union1d(seen, chosen), 4 * depth, [*unstable, *distinct[found].tolist()]
    return unstable


def _working(stability: Stability, data: xr.Dataset, chosen: dict[str, Points]) -> Points:
    """How many controllers neither fail nor are unstable at each `chosen` place, with the conditions in focus."""
    experiment = stability.experiment
    varied = chosen | {"controller": np.arange(len(experiment.controllers))[:, None]}
    focus = experiment.focus()
    points = np.ravel_multi_index([varied.get(name, index) for name, index in focus.items()], experiment.grid)
    useless = stability.unstable_at(points.ravel()).reshape(points.shape)
    if not experiment.draws:
        runs = data[experiment.metrics[0]].isel({name: index for name, index in focus.items() if name not in varied})
        useless |= np.isnan(runs.values[tuple(varied[str(dim)] for dim in runs.dims)])
    return np.atleast_2d(~useless).sum(0)


def _by_distance(axes: dict[str, np.ndarray], centre: Point, most: int) -> dict[str, Points]:
    """Indices of up to `most` places on the `axes`, from the `centre` outwards."""
    ranks = {name: np.argsort(np.argsort(axis)) for name, axis in axes.items()}
    gaps = np.ix_(*(np.abs(rank - rank[centre[name]]) / len(rank) for name, rank in ranks.items()))
    order = np.argsort(sum(gaps), None, kind="stable")
    places = np.unravel_index(order[:: math.ceil(len(order) / most)], tuple(map(len, axes.values())))
    return dict(zip(axes, places, strict=True))


def _held(stability: Stability, data: xr.Dataset) -> Point:
    """The choices that figures hold away from their defaults, at the nearest values where most controllers work."""
    experiment = stability.experiment
    axes = {name: experiment.axes[name] for name in experiment.roles.choices if name != "controller"}
    focus, working = experiment.focus(), functools.partial(_working, stability, data)
    if not axes or working({name: np.array([focus[name]]) for name in axes}) == len(experiment.controllers):
        return {}
    places = _by_distance(axes, focus, affordable(experiment, _MOST_POINTS))
    nearest = working(places).argmax()
    return {name: int(index[nearest]) for name, index in places.items() if index[nearest] != focus[name]}


def choose(criteria: Criteria, data: xr.Dataset, statistics: xr.Dataset | None, stability: Stability) -> Best:
    experiment, roles = stability.experiment, criteria.roles
    conditions = roles.conditions(experiment.controllers, dict(zip(experiment.axes, experiment.grid, strict=True)))
    findings = {"choices": roles.choices, "conditions": conditions, "ignored": roles.ignored}
    if not (designs := Designs.of(criteria, data, statistics)):
        return Best(findings, [], {}, None)
    unstable = []
    if designs.count > 1 and MARGIN not in experiment.metrics:
        unstable = _rule_out(stability, designs)
    findings["best"] = designs.records()
    if statistics is not None and criteria.limits:
        return Best(findings, unstable, designs.shown(), designs)
    shown = designs.shown() if criteria.tuned_for else _held(stability, data)
    focus = experiment.focus()
    if held := {name: index for name, index in shown.items() if name != "controller" and index != focus[name]}:
        findings["held"] = {name: experiment.axes[name][index] for name, index in held.items()}
    return Best(findings, unstable, shown, designs)
