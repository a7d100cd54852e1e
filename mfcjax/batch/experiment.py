"""The runs of a study: a grid, times draws. They are numbered, and made only when they are needed."""

import dataclasses
import math
from collections.abc import Collection
from typing import Any

import numpy as np
from jaxtyping import Int

from mfcjax.base.outcomes import ESTIMATE, PROMISE
from mfcjax.batch.batch import Batch, Checks, Site
from mfcjax.batch.draws import Distribution, Draws
from mfcjax.batch.kernel import Request
from mfcjax.batch.keys import Keys
from mfcjax.batch.roles import Roles
from mfcjax.scenario import Scenario
from mfcjax.solve.options import Options


@dataclasses.dataclass(frozen=True)
class Experiment:
    """The last axis runs fastest, and the draws faster still."""

    scenario: Scenario
    fixed: dict[str, Any]
    axes: dict[str, np.ndarray]
    draws: Draws | None
    metrics: tuple[str, ...]
    options: Options
    tuned: tuple[str, ...] = ()
    site: Site | None = None  # by default this machine
    keys: Keys = dataclasses.field(default_factory=dict)
    checks: Checks = Checks()  # as the audit has decided
    roles: Roles = dataclasses.field(default_factory=Roles)
    fitted: dict[str, float] = dataclasses.field(default_factory=dict)  # even where the study varies them
    operating_points: tuple[dict[str, float], ...] = ({},)  # the values with which the loop must be stable

    @property
    def grid(self) -> tuple[int, ...]:
        return tuple(len(axis) for axis in self.axes.values())

    @property
    def points(self) -> int:
        return math.prod(self.grid)

    @property
    def samples(self) -> int:
        return self.draws.count if self.draws else 1

    @property
    def runs(self) -> int:
        return self.points * self.samples

    @property
    def controllers(self) -> list[str]:
        return [str(name) for name in self.axes.get("controller", [self.fixed.get("controller", "mfc")])]

    @property
    def given(self) -> list[str]:
        return [*self.fixed, *self.axes, *self.distributions, *self.tuned]

    @property
    def distributions(self) -> dict[str, Distribution]:
        return dict(self.draws.distributions) if self.draws else {}

    @property
    def is_sampled(self) -> bool:
        return "sample_time" in self.given

    def tuned_of(self, controller: str) -> list[str]:
        return [name for name in self.tuned if not self.roles.ignores(controller, name)]

    @property
    def estimate(self) -> str:
        """The name of the runs' error estimates in the results. A user's own name comes first."""
        return f"solver_{ESTIMATE}" if ESTIMATE in (*self.metrics, *self.given) else ESTIMATE

    @property
    def looseness(self) -> float:
        """How many times the promise the study's tolerance allows for."""
        return max(float(self.options.tolerance) / PROMISE, 1.0)

    def batch(self, request: Request, given: Collection[str] | None = None, *, local: bool = False) -> Batch:
        """It runs at the experiment's site. A batch of few runs is not worth sending there, and asks to be `local`."""
        given, site = self.given if given is None else given, None if local else self.site
        batch = Batch.of(self.scenario, self.controllers, given, request, self.options, site, self.keys)
        batch.grouped, batch.checks = self.draws is not None, self.checks
        return batch

    def coordinates(self, points: Int[np.ndarray, " n"] | int) -> dict[str, Any]:
        """The value of each axis at these grid points."""
        indices = np.unravel_index(points, self.grid) if self.axes else ()
        return {name: axis[i] for (name, axis), i in zip(self.axes.items(), indices, strict=True)}

    def originals(self, points: Int[np.ndarray, " n"]) -> Int[np.ndarray, " n"]:
        """The grid points that these are copies of, or else themselves."""
        if not self.roles.ignored:
            return points
        indices = dict(zip(self.axes, np.unravel_index(points, self.grid), strict=True))
        first = self.roles.originals(self.controllers, indices)
        return np.asarray(np.ravel_multi_index(tuple(first.values()), self.grid))

    def distinct_points(self) -> tuple[Int[np.ndarray, " n"], Int[np.ndarray, " points"]]:
        """Those that are no copies, and for every grid point the place of its original among them."""
        return np.unique(self.originals(np.arange(self.points)), return_inverse=True)

    def spread_points(self, most: int) -> Int[np.ndarray, " n"]:
        """All grid points, or about `most` of them. Half are corners, where a loop is most likely to give way."""
        if self.points <= most:
            return np.arange(self.points)
        rng = np.random.default_rng(0)
        corners = np.ravel_multi_index([rng.choice([0, n - 1], most // 2) for n in self.grid], self.grid)
        return np.unique([*corners, *rng.integers(self.points, size=most // 2), *self.focus_points()])

    def at(self, points: Int[np.ndarray, " n"] | int) -> dict[str, Any]:
        """The parameters at these grid points. It holds at least one entry a point."""
        swept = {
            k: v for k, v in self.coordinates(points).items() if k in self.scenario.parameters or k == "controller"
        }
        return {**self.fixed, "controller": np.full(np.shape(points), self.controllers[0]), **swept}

    def values(self, start: int, stop: int) -> dict[str, Any]:
        """The parameters of the runs from `start` to `stop`."""
        points, samples = np.divmod(np.arange(start, stop), self.samples)
        if not self.draws:
            return self.at(points)
        if self.samples <= stop - start:
            return self.at(points) | {k: v[samples] for k, v in self.draws.values(0, self.samples).items()}
        parts = [
            self.draws.values(int(s[0]), int(s[-1]) + 1) for s in np.split(samples, np.flatnonzero(np.diff(points)) + 1)
        ]
        return self.at(points) | {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    def nominal(self, name: str) -> Any:
        """The value that a parameter has where it is not varied. NaN if it has none of its own."""
        known = self.scenario.parameters
        default = known[name].default if name in known else math.nan
        return self.fixed.get(name, self.fixed.get(self.scenario.bare_name(name), default))

    @property
    def horizon(self) -> float:
        """The longest t_end, draws aside."""
        return float(np.max(self.axes["t_end"]) if "t_end" in self.axes else self.nominal("t_end"))

    def focus(self) -> dict[str, int]:
        """The index on each axis that is nearest to the fit's value, or the default: the slice that figures show."""

        def nearest(name: str, axis: np.ndarray) -> int:
            if axis.dtype.kind != "f":
                return 0
            usual: Any = self.fitted.get(name, self.nominal(name))
            if math.isnan(usual):
                return (len(axis) - 1) // 2
            return int(np.argmin(np.abs(np.clip(axis, -1e300, 1e300) - min(usual, 1e300))))

        return {name: nearest(name, axis) for name, axis in self.axes.items()}

    def focus_points(self) -> Int[np.ndarray, " controllers"]:
        """The grid point in focus, for each controller. Figures show the first, so one with nothing to tune is last."""
        order = np.argsort([not self.tuned_of(name) for name in self.controllers], kind="stable")
        indices = self.focus() | ({"controller": order} if "controller" in self.axes else {})
        return np.atleast_1d(np.ravel_multi_index(tuple(indices.values()), self.grid) if self.axes else 0)

    def in_focus(self) -> dict[str, Any]:
        """The parameters at the first grid point in focus."""
        return {name: np.asarray(value).item() for name, value in self.at(int(self.focus_points()[0])).items()}

    def unit(self, name: str) -> str:
        known = self.scenario.parameters
        if name in known:
            return known[name].unit
        metric = name.removesuffix("_limit").removesuffix("_lower")
        return self.scenario.metric_unit(metric) if metric in self.scenario.known_metrics else ""
