"""[guarantee] and [peaking]: the paper's two theorems, for a study's loop.

The first gives bounds on the precision. The second is tried by simulation: below which ε has MFC the lower peak input?
"""

import dataclasses
import math
from typing import Annotated, Any

import numpy as np
import xarray as xr
from pydantic import Field

from mfcjax.analysis import bounds
from mfcjax.base.errors import InputError, NoGuarantee
from mfcjax.base.tables import Number, Positive, Table
from mfcjax.base.text import describe
from mfcjax.batch.batch import Checks
from mfcjax.batch.experiment import Experiment
from mfcjax.batch.kernel import Request
from mfcjax.solve.agreement import Check
from mfcjax.study import entries
from mfcjax.study.job import Job

_TRIED = 33  # values of ε, and then as many again between the two at which the lead is lost
_CONTROLLERS = ["mfc", "single_loop"]


def _slice(experiment: Experiment, *free: str) -> str:
    """Where the swept parameters are held, for a finding that is about one slice of the sweep."""
    held = experiment.axes.keys() - {"epsilon", *free}
    return describe({name: value for name, value in experiment.in_focus().items() if name in held})


class GuaranteeTable(Table):
    precision: Annotated[Number, Field(ge=1e-30)] | None = None
    delta: Annotated[Number, Field(ge=0)] | None = None
    lipschitz: Annotated[Number, Field(ge=0)] | None = None
    r_d: Number | list[Number] | None = None
    region: dict[str, Positive] = Field(default_factory=dict)

    def checked(self, experiment: Experiment) -> "Bounds | NoBounds":
        """At the point in focus."""
        if experiment.draws:
            return NoBounds("A guarantee is about one plant, and [sample] draws many. Put the worst case in [set].")
        premises = self.model_dump(exclude={"precision"})
        try:
            guarantee = bounds.guarantee(experiment.scenario, experiment.in_focus(), **premises)
        except NoGuarantee as reason:
            return NoBounds(str(reason))
        return Bounds(guarantee, self.precision, describe(self.region))


@dataclasses.dataclass(frozen=True)
class NoBounds:
    reason: str

    def run(self, job: Job, experiment: Experiment, data: xr.Dataset) -> None:
        job.findings["guarantee"] = {"given": False, "reason": self.reason}
        job.monitor.warn(f"No guarantee is given. {self.reason}")


@dataclasses.dataclass(frozen=True)
class Bounds:
    guarantee: bounds.Guarantee
    wanted: float | None  # precision
    region: str

    def run(self, job: Job, experiment: Experiment, data: xr.Dataset) -> None:
        epsilon = float(bounds.configured(experiment.scenario, experiment.in_focus())[1]["epsilon"])
        is_for_all = bounds.COVERED.issuperset(experiment.controllers)
        job.findings["guarantee"] = {
            "given": True,
            **dataclasses.asdict(self.guarantee),
            "holds while": self.region,
            "at": _slice(experiment, "controller") if is_for_all else _slice(experiment),
        }
        job.findings["bounds"] = [self._record(method, epsilon) for method in bounds.METHODS]
        swept = experiment.axes.get("epsilon", [epsilon / 10, epsilon])
        epsilons = np.geomspace(np.min(swept), np.max(swept), 64)
        curves = {m: ("epsilon", [self.guarantee.precision(e, m) for e in epsilons]) for m in bounds.METHODS}
        job.groups["guarantee"] = xr.Dataset(curves, {"epsilon": epsilons}, {"region": self.region})

    def _record(self, method: bounds.Method, epsilon: float) -> dict[str, Any]:
        record = {
            "method": method,
            "bounds": "|y − y_d|" if method.endswith("output") else "‖ξ − ξ_d‖",
            "epsilon": epsilon,
            "guaranteed": self.guarantee.precision(epsilon, method),
        }
        if self.wanted:
            record |= {"wanted": self.wanted, "largest epsilon": self.guarantee.epsilon(self.wanted, method)}
        return record


class PeakingTable(Table):
    initial: dict[str, Any]
    epsilon: Annotated[list[Positive], Field(min_length=2, max_length=2)] = Field(default_factory=lambda: [0.001, 1.0])

    def checked(self, experiment: Experiment) -> "Peaking":
        scenario, (low, high) = experiment.scenario, self.epsilon
        if len(scenario.inputs) > 1:
            raise InputError(
                "[peaking] is about the paper's plant, with one input. Sweep epsilon and compare each input's peak."
            )
        table = entries.by_name(scenario, self.initial)
        if not table or table.keys() & {"controller", "epsilon"}:
            raise InputError("peaking.initial needs axes of initial states, and neither controller nor epsilon.")
        if low >= high:
            raise InputError(f"peaking.epsilon must be [low, high], but is {self.epsilon}.")
        if math.prod(map(entries.length, table.values())) > entries.MAX_DESIGNS:
            raise InputError(f"peaking.initial has more than {entries.MAX_DESIGNS:,} initial states. Use shorter axes.")
        scenario.template("mfc", [*experiment.in_focus(), *table])
        return Peaking({name: entries.axis(scenario, name, spec) for name, spec in table.items()}, (low, high))


@dataclasses.dataclass(frozen=True)
class Peaking:
    initial: dict[str, np.ndarray]
    epsilon: tuple[float, float]

    def run(self, job: Job, experiment: Experiment, data: xr.Dataset) -> None:
        base = dataclasses.replace(experiment, fixed=experiment.in_focus())
        with job.monitor.stage("Comparing the peak inputs"):
            finding, job.groups["peaking"] = compare_peaks(base, self.initial, self.epsilon)
        at = [_slice(experiment, "controller", *self.initial)]
        if experiment.draws:
            at.append("the nominal values of what [sample] draws")
        job.findings["peaking"] = finding | {"at": ", ".join(filter(None, at))}


def _worst_peaks(base: Experiment, initial: dict[str, np.ndarray], epsilons: np.ndarray) -> np.ndarray:
    """By controller and ε. It is NaN if a run failed or is not resolved, and then nothing is claimed."""
    axes = {"controller": np.array(_CONTROLLERS), "epsilon": epsilons, **initial}
    experiment = dataclasses.replace(base, axes=axes, draws=None)
    batch = experiment.batch(Request(("peak_input",))).under(Checks(Check.always, base.checks.shorter))
    solved = batch(experiment.values(0, experiment.runs))
    peaks = np.where(solved.error_estimate >= base.looseness, np.nan, solved.metrics["peak_input"])
    return peaks.reshape(len(_CONTROLLERS), len(epsilons), -1).max(-1)


def _lead(base: Experiment, peaks: np.ndarray) -> int:
    """For how many ε in a row, from the smallest, MFC's peak is the lower by more than the solver's error."""
    is_lower = peaks[0] < peaks[1] * (1 - 2 * float(base.options.tolerance))
    return len(is_lower) if is_lower.all() else int(is_lower.argmin())


def _threshold(
    base: Experiment, initial: dict[str, np.ndarray], epsilons: np.ndarray, peaks: np.ndarray
) -> tuple[float | None, str]:
    """The largest ε up to which MFC leads, and that in words."""
    count = _lead(base, peaks)
    if count == len(epsilons):
        return float(epsilons[-1]), f"MFC's worst peak input is the lower at every ε tried, up to {epsilons[-1]:g}"
    failure = " (a run failed there, or is not resolved)" if np.isnan(peaks[:, count]).any() else ""
    if count == 0:
        return None, f"MFC's worst peak input is not the lower at the smallest ε tried, {epsilons[0]:g}{failure}"
    finer = np.geomspace(epsilons[count - 1], epsilons[count], _TRIED)
    threshold = float(finer[max(_lead(base, _worst_peaks(base, initial, finer)) - 1, 0)])
    return threshold, f"MFC's worst peak input is the lower for ε up to {threshold:.4g}{failure}"


def compare_peaks(
    base: Experiment, initial: dict[str, np.ndarray], epsilon: tuple[float, float]
) -> tuple[dict[str, Any], xr.Dataset]:
    """The finding, and each controller's worst peak input over the `initial` states against ε."""
    epsilons = np.geomspace(*epsilon, _TRIED)
    peaks = _worst_peaks(base, initial, epsilons)
    threshold, words = _threshold(base, initial, epsilons, peaks)
    states = int(np.prod([len(axis) for axis in initial.values()]))
    finding = {
        "epsilon": threshold,
        "method": "simulation",
        "statement": f"{words}. Found by simulation of {states} initial states; not a proof.",
    }
    return finding, xr.Dataset(
        {"peak_input": (("controller", "epsilon"), peaks, {"units": base.unit("peak_input")})},
        {"controller": _CONTROLLERS, "epsilon": epsilons},
    )
