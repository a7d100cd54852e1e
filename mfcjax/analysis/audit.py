"""How a study's runs are to be checked, and what the checks have found.

A sample decides how, and it depends on the study alone. A few runs are solved with far shorter steps. That shows a
feature so narrow that both solves of a check step over it.
"""

import itertools
from collections.abc import Iterator
from typing import Any, Literal, NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Float, Int

from mfcjax.base.outcomes import MARGIN, Status
from mfcjax.base.text import describe
from mfcjax.batch.batch import Batch, Checks
from mfcjax.batch.experiment import Experiment
from mfcjax.batch.kernel import LEVEL, SHORTER
from mfcjax.batch.sites import Solved
from mfcjax.results import Column
from mfcjax.solve.agreement import Check, budget, value_gaps
from mfcjax.solve.options import FEWEST_STEPS

MOST_ALWAYS_CHECKED = 16_384
"""A study with more runs checks them all only if a sample of them shows the need."""

_AUDITED, _SAMPLE = 24, 1024  # runs
_TOLERATED = 0.5  # of the promise. With an error beyond it in a sample, some other run may well miss
_STEP_DIVISOR = 37.3  # of the finer solve. It is no whole number, so that the steps fall elsewhere
_REMEDY_DIVISORS, _TRIES = (5, 20, 50), 8
_MOST_AMPLIFICATION = 2.0  # an error over its estimate, in a loop that does not magnify errors
_MOST_AMPLIFICATION_AT_EXTREMES = 100.0  # if the audit has met the grid's extremes: there is no chaos nearby
_NEGLIGIBLE = 1e-3  # of the promise
_LARGEST_ERROR = 1e9  # stands for a disagreement without bound
_DISAGREED = (
    "ever finer solves did not agree, so error_estimate is 1 or more. An unstable loop magnifies any error, and so "
    "does a rounded reading that flips. Only the size of such a run's metrics means something."
)
_LOOSE = (
    "error_estimate is 1 or more, which the loose tolerance allows. Leave tolerance out of [solver] to refine them."
)

Asked = int | Literal["all"] | None
"""`audit` in [solver]."""

Runs = dict[str, Any]
"""Parameter values: one for all runs, or an array with one for each."""


class Audit(NamedTuple):
    checks: Checks
    finding: dict[str, Any]
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    sample: Int[np.ndarray, " n"] = np.zeros(0, int)  # the runs to check even if the others are not


def _all_corners(experiment: Experiment, most: int) -> list[int]:
    """The grid points at the extremes of every axis, with each controller; or none if there are more than `most`."""
    ends = [
        sorted({axis.argmin(), axis.argmax()}) if axis.dtype.kind == "f" else range(len(axis))
        for axis in experiment.axes.values()
    ]
    if not ends or np.prod([len(end) for end in ends]) > most:
        return []
    return [int(np.ravel_multi_index(corner, experiment.grid)) for corner in itertools.product(*ends)]


def _chosen(experiment: Experiment, count: int) -> Int[np.ndarray, " n"]:
    """Corners of the grid, and then runs at random. The first draws are as random as any."""
    count, rng = min(count, experiment.runs), np.random.default_rng(0)
    draws = min(experiment.samples, count)
    points, samples = np.divmod(rng.choice(experiment.points * draws, count, replace=False), draws)
    spread = experiment.spread_points(max(count // 2, 2)).tolist() if experiment.axes else []
    corners = list(dict.fromkeys([*_all_corners(experiment, count // 2), *spread]))[: count // 2]
    runs = [*(corner * experiment.samples for corner in corners), *(points * experiment.samples + samples).tolist()]
    return np.array(list(dict.fromkeys(runs))[:count], int)


def _values(experiment: Experiment, runs: Int[np.ndarray, " n"]) -> Runs:
    points, samples = np.divmod(runs, experiment.samples)
    drawn = experiment.draws.values(0, int(samples.max()) + 1) if experiment.draws else {}
    return experiment.at(points) | {name: values[samples] for name, values in drawn.items()}


def _some(runs: Runs, chosen: Int[np.ndarray, " n"]) -> Runs:
    return {name: values[chosen] if np.ndim(values) else values for name, values in runs.items()}


def _audited(fine: Solved) -> list[str]:
    return [name for name in fine.metrics if name != MARGIN]


def _errors(found: Solved, fine: Solved) -> Float[np.ndarray, "metrics runs"]:
    """In parts of the promise. A run that was marked, or whose finer solve did not end, has none to show."""
    metrics = {name: fine.metrics[name] for name in _audited(fine)}
    errors = np.array(list(value_gaps(np, fine._replace(metrics=metrics), found).values())).clip(max=_LARGEST_ERROR)
    return np.where(_is_judged(found, fine), errors, 0.0)


def _is_judged(found: Solved, fine: Solved) -> np.ndarray:
    is_marked = (found.error_estimate >= 1) | (fine.error_estimate >= 1)
    return (found.status == Status.ok) & (fine.status != Status.step_limit) & ~is_marked


class _Auditor:
    def __init__(self, experiment: Experiment, batch: Batch, runs: Runs) -> None:
        self.experiment, self.batch, self.runs, self.tolerated = (
            experiment,
            batch,
            runs,
            _TOLERATED * experiment.looseness,
        )
        self.is_sampled = next(iter(batch.kernels.values())).is_sampled

    def _finely(self, found: Solved, check: Check) -> Solved:
        """The samples keep a run's steps short already."""
        level, steps = 1 if self.is_sampled else 2, found.steps[found.status == Status.ok].max(initial=0)
        settings = {
            LEVEL: level,
            SHORTER: _STEP_DIVISOR / 10 ** (level / 4),
            "max_steps": budget(_STEP_DIVISOR * steps / 10),
        }
        return self.batch.under(Checks(check))(self.runs | settings)

    def _estimates_suffice(self, found: Solved, fine: Solved) -> bool:
        """Whether the steps' own estimates may stand in for the second solve, in the runs that are not audited too.

        Where some runs need a second solve, the worst of the others lie at that border, which a sample seldom meets.
        A loop that magnifies errors shows it in nearly any run, and then its estimates bound nothing. It passes only
        if it does so mildly, and the audit has met its extremes.
        """
        once, errors = self.batch.under(Checks())(self.runs), _errors(found, fine).max(0)
        were_sure = (once.status == Status.invalid) | (_is_judged(found, fine) & (once.steps == found.steps))
        if not were_sure.all() or errors.max() > self.tolerated:
            return False
        most = _MOST_AMPLIFICATION_AT_EXTREMES if self._meets_the_extremes() else _MOST_AMPLIFICATION
        return not (errors > most * found.error_estimate + _NEGLIGIBLE).any()

    def _meets_the_extremes(self) -> bool:
        """Draws have tails, and over an axis that sets the steps' length, the error may peak anywhere."""
        experiment, count = self.experiment, len(self.runs["controller"])
        has_corners = bool(_all_corners(experiment, count // 2))
        sets_steps = {"sample_time", "actuator.delay"}.intersection(map(experiment.scenario.bare_name, experiment.axes))
        return has_corners and not experiment.draws and not sets_steps

    def _is_remedy(self, checks: Checks, failed: Int[np.ndarray, " n"], fine: Solved) -> bool:
        """With room to spare, and wherever the steps fall: one may hit a narrow pulse by luck."""
        tries = np.repeat(failed, _TRIES)
        shorter = checks.shorter * np.tile(np.linspace(1, 1.25, _TRIES), len(failed))
        tried = self.batch.under(checks)(_some(self.runs, tries) | {SHORTER: shorter})
        return bool(_errors(tried, fine.of(tries)).max() < self.tolerated)

    def _place(self, run: int) -> str:
        """What sets this run apart from the study's others."""
        varied = {name: values[run] for name, values in self.runs.items() if np.ndim(values)}
        return describe({k: v for k, v in varied.items() if k != "controller" or k in self.experiment.axes}, digits=6)

    def _disagreement(self, found: Solved, fine: Solved) -> str:
        errors = _errors(found, fine)
        index, run = np.unravel_index(errors.argmax(), errors.shape)
        metric, place = _audited(fine)[index], self._place(int(run))
        verdict = "diverges" if np.isnan(fine.metrics[metric][run]) else f"gives {fine.metrics[metric][run]:.5g}"
        where = f"the run with {place}" if place else "the run"
        return f"In {where}, {metric} came to {found.metrics[metric][run]:.5g}, and a far finer solve {verdict}."

    def _finding(self, found: Solved, fine: Solved) -> dict[str, Any]:
        errors = _errors(found, fine)
        index, run = np.unravel_index(errors.argmax(), errors.shape)
        finding = {"runs": int(_is_judged(found, fine).sum()), "worst_error": float(errors.max())}
        return finding | {"metric": _audited(fine)[index], "at": self._place(int(run))}

    def audit(self, checks: Checks) -> Audit:
        found = self.batch.under(checks)(self.runs)
        fine, notes = self._finely(found, Check.none), []
        if checks.check == Check.unless_sure and not self._estimates_suffice(found, fine):
            checks = Checks(Check.always)
            found = self.batch.under(checks)(self.runs)
        if _errors(found, fine).max() > self.tolerated:
            fine = self._finely(found, Check.always)  # in case it is the finer solve that is off
        if len(failed := np.flatnonzero(_errors(found, fine).max(0) > self.tolerated)):
            remedies = (Checks(Check.always, shorter) for shorter in _REMEDY_DIVISORS)
            checks = next((remedy for remedy in remedies if self._is_remedy(remedy, failed, fine)), checks)
            if checks.shorter > 1:
                notes.append(f"{self._disagreement(found, fine)} {_shortened(self.experiment, checks)}")
            found = self.batch.under(checks)(self.runs)
        return Audit(checks, self._finding(found, fine), tuple(notes), tuple(self._warnings(found, fine)))

    def _warnings(self, found: Solved, fine: Solved) -> Iterator[str]:
        if len(unjudged := np.flatnonzero((found.status == Status.ok) & (fine.status == Status.step_limit))):
            place = self._place(unjudged[0])
            where = f", such as the one with {place}" if place else ""
            yield (
                f"The audit could not check {len(unjudged)} of its runs{where}: a finer solve did not end. Their "
                "metrics may be wrong. If the equations chatter, as with `sign` in a friction, smooth them."
            )
        if _errors(found, fine).max() > self.experiment.looseness:
            yield (
                f"The audit disagrees, and shorter steps did not mend it. {self._disagreement(found, fine)} Other "
                "runs may be as far off. Declare narrow pulses' times as breakpoints, or set max_step in [solver]."
            )


def _shortened(experiment: Experiment, checks: Checks) -> str:
    given = float(experiment.options.max_step)
    step = f"t_end/{FEWEST_STEPS * checks.shorter:,.0f}" if np.isnan(given) else f"{given / checks.shorter:.3g} s"
    return f"The steps had missed a narrow feature, so the study took none longer than {step}."


def _count(asked: Asked) -> int:
    return asked if isinstance(asked, int) else _AUDITED


def of_sweep(experiment: Experiment, batch: Batch, asked: Asked) -> Audit:
    """Before the runs. The margin alone takes no step, and so needs no check."""
    if asked == 0 or experiment.metrics == (MARGIN,):
        return Audit(Checks(), {"runs": 0, "worst_error": 0.0})
    auditor = _Auditor(experiment, batch, _values(experiment, _chosen(experiment, _count(asked))))
    may_stand_in = auditor.is_sampled and asked != "all" and _SAMPLE < experiment.runs <= MOST_ALWAYS_CHECKED
    audit = auditor.audit(Checks(Check.unless_sure if may_stand_in else Check.always))
    if asked == "all" or experiment.runs <= MOST_ALWAYS_CHECKED or audit.checks.shorter > 1:
        return audit
    sample = _chosen(experiment, _SAMPLE)
    once, checked = (batch.under(checks)(_values(experiment, sample)) for checks in (Checks(), audit.checks))
    is_needed = _errors(once, checked).max() > auditor.tolerated or (checked.error_estimate >= 1).any()
    is_needed |= bool(((once.status == Status.diverged) & (checked.status == Status.ok)).any())
    return audit if is_needed else audit._replace(checks=Checks(), sample=sample)


def of_designs(experiment: Experiment, batch: Batch, asked: Asked, designs: Runs, tolerance: float) -> Audit:
    """After tuning: designs spread over the grid, each on another draw if there are draws."""
    if asked == 0 or not any(kernel.takes_steps for kernel in batch.kernels.values()):
        return Audit(Checks(), {"runs": 0, "worst_error": 0.0})
    points = np.linspace(0, experiment.points - 1, min(_count(asked), experiment.runs)).round().astype(int)
    drawn = experiment.draws.values(0, len(points)) if experiment.draws else {}
    runs = experiment.at(points) | {name: values[points] for name, values in designs.items()} | drawn
    auditor = _Auditor(experiment, batch, runs | {"tolerance": tolerance})
    return auditor.audit(Checks(Check.always, batch.checks.shorter))


def checks_found(estimates: xr.DataArray) -> dict[str, Any]:
    """How many runs were checked and how many are unresolved, where the first of those is, and the others' worst."""
    column = Column(estimates)
    found: dict[str, Any] = {"checked": 0, "unresolved": 0, "largest_estimate": 0.0, "at": ""}
    for runs in column.pieces():
        values = column[runs]
        unresolved = np.flatnonzero(values >= 1)
        if len(unresolved) and not found["unresolved"]:
            place = estimates.isel(column.index(runs[unresolved[0]])).coords
            found["at"] = describe({str(name): value.values.item() for name, value in place.items()}, digits=6)
        found["checked"] += int((~np.isnan(values)).sum())
        found["unresolved"] += len(unresolved)
        found["largest_estimate"] = float(np.max(values, where=values < 1, initial=found["largest_estimate"]))
    return found


def unresolved_warning(found: dict[str, Any], is_loose: bool) -> str:
    """For `checks_found` with unresolved runs."""
    count, place = found["unresolved"], found["at"]
    runs, example = ("1 run is", "with") if count == 1 else (f"{count:,} runs are", "such as the one with")
    where = f", {example} {place}" if place else ""
    return f"{runs} not resolved{where}: {_LOOSE if is_loose else _DISAGREED}"
