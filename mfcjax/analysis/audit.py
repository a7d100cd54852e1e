"""A study's check on itself: a few of its runs are solved again, far more finely, by the same kernel."""

import itertools
from typing import Any, NamedTuple

import jax
import numpy as np
import xarray as xr
from jaxtyping import Float, Int

from mfcjax.analysis.nominal import describe, is_unstable
from mfcjax.analysis.statistics import pieces
from mfcjax.batch.drawing.experiment import Experiment
from mfcjax.batch.running.batch import Batch
from mfcjax.batch.running.solved import Solved
from mfcjax.batch.storing import store
from mfcjax.outcomes import MARGIN, PROMISE, Status
from mfcjax.solve.step import FEWEST_STEPS

DEFAULT_RUNS = 24
_TIGHTER, _SHORTER = 100, 37.3  # no whole number, so that the steps fall elsewhere
_MORE_STEPS, _TRIES = 50, 8
_FAR = 1e9  # stands for a disagreement without bound

Runs = dict[str, Any]
"""Parameter values: one for all runs, or an array with one for each."""


class Audit(NamedTuple):
    finding: dict[str, Any]
    warnings: list[str]


def _extremes(array: xr.DataArray) -> list[int]:
    """The runs with the highest and the lowest value."""
    places, values = [], []
    for start, stop in pieces(0, array.size):
        piece = store.read_flat(array, start, stop)
        if not np.isnan(piece).all():
            ends = [np.nanargmax(piece), np.nanargmin(piece)]
            places, values = [*places, *np.add(ends, start)], [*values, *piece[ends]]
    return [int(places[np.argmax(values)]), int(places[np.argmin(values)])] if places else []


def chosen_runs(experiment: Experiment, data: xr.Dataset, count: int) -> Runs:
    """Each metric's extremes first, and then runs at random."""
    extremes = [run for metric in experiment.metrics if metric != MARGIN for run in _extremes(data[metric])]
    others = np.random.default_rng(0).choice(experiment.runs, min(count, experiment.runs), replace=False)
    runs = np.array(list(dict.fromkeys([*extremes, *others.tolist()]))[:count], int)
    points, samples = np.divmod(runs, experiment.samples)
    drawn = experiment.draws.values(0, 1) if experiment.draws else ()
    return experiment.at(points) | {name: data[name].variable[samples].values for name in drawn}


def chosen_designs(experiment: Experiment, designs: dict[str, np.ndarray], count: int) -> Runs:
    """Tuned designs, spread over the grid, each on another draw if there are draws."""
    points = np.linspace(0, experiment.points - 1, min(count, experiment.runs)).round().astype(int)
    drawn = experiment.draws.values(0, len(points)) if experiment.draws else {}
    return experiment.at(points) | {name: values[points] for name, values in designs.items()} | drawn


def _some(runs: Runs, chosen: Int[np.ndarray, " n"] | int) -> Runs:
    return {name: values[chosen] if np.ndim(values) else values for name, values in runs.items()}


def _errors(found: Solved, fine: Solved, metrics: list[str]) -> Float[np.ndarray, "metrics runs"]:
    """In parts of the promise. A run that only the finer solve finds to diverge is as wrong as can be."""
    with np.errstate(invalid="ignore", divide="ignore"):
        values, truths, floors = (
            np.array([part[m] for m in metrics]) for part in (found.metrics, fine.metrics, fine.floors)
        )
        errors = np.abs(values - truths) / (PROMISE * np.abs(truths) + floors)
    return np.where(values == truths, 0.0, np.nan_to_num(errors, nan=_FAR).clip(max=_FAR))


class _Auditor:
    def __init__(self, experiment: Experiment, batch: Batch, runs: Runs, tolerance: float) -> None:
        self.experiment, self.batch, self.runs, self.tolerance = experiment, batch, runs, tolerance
        self.metrics = [name for name in next(iter(batch.kernels.values())).request.metrics if name != MARGIN]
        self.t_end = t_end = np.broadcast_to(runs.get("t_end", experiment.nominal("t_end")), len(runs["controller"]))
        self.max_step = np.where(np.isnan(given := batch.defaults["max_step"]), t_end / FEWEST_STEPS, given)
        self.found = batch(runs | {"tolerance": tolerance})
        self.fine = batch(runs | self._settings(_TIGHTER, self.max_step / _SHORTER))
        self.judged = (self.found.status == Status.ok) & (self.fine.status != Status.step_limit)
        self.errors = np.where(self.judged, _errors(self.found, self.fine, self.metrics), 0.0)

    def _settings(self, tighter: Any, max_step: Any) -> Runs:
        """Only a run that never ends, as one that chatters, takes more steps than these."""
        max_steps = _MORE_STEPS * (
            self.found.steps[self.found.status == Status.ok].max(initial=0)
            + (self.t_end / self.max_step).max() * _SHORTER / 10
        )
        return {"tolerance": np.maximum(self.tolerance / tighter, 1e-10), "max_step": max_step, "max_steps": max_steps}

    def place(self, run: int) -> str:
        """What sets this run apart from the study's others."""
        varied = {name: values[run] for name, values in self.runs.items() if np.ndim(values)}
        return describe({k: v for k, v in varied.items() if k != "controller" or k in self.experiment.axes}, digits=6)

    def disagreement(self, run: int) -> str:
        metric = self.metrics[self.errors[:, run].argmax()]
        found, fine = self.found.metrics[metric][run], self.fine.metrics[metric][run]
        where = f"the run with {self.place(run)}" if self.place(run) else "the run"
        verdict = "diverges" if np.isnan(fine) else f"gives {fine:.5g}"
        return f"The audit disagrees with {where}: {metric} is {found:.5g}, and a finer solve {verdict}."

    def remedy(self, run: int) -> str:
        """The mildest settings that mend this run with room to spare, and so do all that are stricter."""
        tighter, shorter = np.array(list(itertools.product([1, 10, _TIGHTER], [1, 5, 20, 50]))).T
        max_step = np.array([float(f"{step:.1g}") for step in self.max_step[run] / shorter])
        max_step = np.where(shorter == 1, self.max_step[run], max_step)
        varied = np.outer(max_step, np.linspace(1, 0.8, _TRIES)).ravel()  # a step may hit a narrow pulse by luck
        tried = self.batch(_some(self.runs, run) | self._settings(np.repeat(tighter, _TRIES), varied))
        truth = jax.tree.map(lambda part: part[..., [run]], self.fine)
        good = _errors(tried, truth, self.metrics).reshape(-1, len(tighter), _TRIES).max((0, 2)) < 0.5
        safe = [i for i in range(len(good)) if good[(tighter >= tighter[i]) & (shorter >= shorter[i])].all()]
        steps = tighter**0.25 + shorter / 2  # about how many times as many they take
        best = min(safe, key=steps.__getitem__, default=-1)
        settings = [f"max_step = {max_step[best]:g}"] * bool(shorter[best] > 1)
        settings += [f"tolerance = {max(self.tolerance / tighter[best], 1e-9):g}"] * bool(tighter[best] > 1)
        return f"Other runs may be as far off. Set {' and '.join(settings)} in [solver], and run the study again."


def audit(experiment: Experiment, batch: Batch, margins: Batch, runs: Runs, tolerance: float) -> Audit:
    """`batch` solved these `runs` at this `tolerance`, and `margins` tells which loops are unstable."""
    auditor = _Auditor(experiment, batch, runs, tolerance)
    by_run = auditor.errors.max(0)
    worst = int(by_run.argmax())
    finding = {"runs": int(auditor.judged.sum()), "worst_error": float(by_run[worst])}
    finding |= {"metric": auditor.metrics[auditor.errors[:, worst].argmax()], "at": auditor.place(worst)}
    failed, warnings = np.array([run for run in np.argsort(-by_run) if by_run[run] > 1], int), []
    if len(unjudged := np.flatnonzero((auditor.found.status == Status.ok) & ~auditor.judged)):
        where = f", such as the one with {auditor.place(unjudged[0])}" * bool(auditor.place(unjudged[0]))
        warnings.append(
            f"The audit could not check {len(unjudged)} of its runs{where}: a finer solve did not end. Their metrics "
            "may be wrong. If the equations chatter, as with `sign` in a friction, smooth them."
        )
    if len(failed):
        unstable = is_unstable(margins(_some(runs, failed)).metrics[MARGIN], experiment)
        warnings += [f"{auditor.disagreement(run)} {auditor.remedy(run)}" for run in failed[~unstable][:1]]
        warnings += [
            f"{auditor.disagreement(run)} That loop is unstable, and magnifies any error: only the size of such a "
            "run's metrics means something."
            for run in failed[unstable][:1]
        ]
    return Audit(finding, warnings)
