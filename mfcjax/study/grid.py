"""The closed loops of a sweep or a tuning: from [set], [sweep], [sample] and [limits] to a checked experiment."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from mfcjax.analysis.descent import Box
from mfcjax.base.errors import InputError, unknown
from mfcjax.base.limits import Limit
from mfcjax.batch.draws import Distribution, Draws, Joint
from mfcjax.batch.experiment import Experiment
from mfcjax.batch.roles import Roles, moved_beliefs, unread
from mfcjax.controllers import PID
from mfcjax.results import HazardThreshold, Layout, Results
from mfcjax.scenario import Scenario
from mfcjax.study import entries
from mfcjax.study.job import Job
from mfcjax.study.measured import Measured
from mfcjax.study.schema import Tables
from mfcjax.study.source import Source
from mfcjax.study.study import Study, equations_of
from mfcjax.study.subject import Subject
from mfcjax.systems.catalogue import Reach
from mfcjax.systems.channels import prefixed
from mfcjax.systems.controller import Pairwise

_DEFAULT_SAMPLES = 1024
_MOST_ANALYSED_POINTS = 1024
_MOST_TUNING_DRAWS = 100_000
_MOST_THRESHOLDS = 10**5  # of a hazard

Entries = dict[str, dict[str, Any]]
"""[set], [sweep] and [sample], by the parameters' plain names."""


@dataclasses.dataclass(frozen=True, eq=False)
class GridStudy(Study):
    """A study of closed loops on a grid. `reach` tells for each controller which parameters get to it."""

    experiment: Experiment
    limits: list[Limit]
    measured: Measured
    reach: dict[str, Reach]
    named: Entries

    @staticmethod
    def fields(source: Source, tables: Tables, subject: Subject, tuned: Box) -> dict[str, Any]:
        """Those that every such study has, checked. The `tuned` parameters are given by no other table."""
        scenario = subject.scenario
        named = _named(scenario, tables, source)
        given = {f"[{key}]": table for key, table in named.items()} | {"[tune]": tuned.bounds}
        entries.check_apart(given)
        measured = Measured.of(scenario, source, tables, [name for table in given.values() for name in table])
        samples = (tables.samples or _DEFAULT_SAMPLES) if tables.sample or measured.drawn else None
        sides = entries.limit_sides(scenario, tables.limits)
        _check_size(tables, [*named["sweep"].values(), *sides.values()], samples or 1)  # before any axis is built
        limits, limit_axes = _limits(sides, may_be_swept=bool(tuned.bounds))

        fixed, axes, draws = _values(scenario, tables, named, measured, samples, tuned)
        needed = [limit.metric for limit in limits] + ([tables.worst_case.metric] if tables.worst_case else [])
        needed.sort(key=scenario.channel_index)  # so that inputs and outputs pair up
        experiment = Experiment(
            scenario,
            fixed,
            axes | limit_axes,
            draws,
            scenario.metric_names([*scenario.metric_names(tables.metrics), *needed]),
            tables.solver.options(),
            tuple(tuned.bounds),
            fitted=measured.fitted,
            operating_points=subject.operating_points,
        )
        reach = _reach(experiment)
        experiment = dataclasses.replace(experiment, roles=_roles(experiment, named["sweep"], tables, reach))
        _check_drawn(tables, experiment)
        _check_extremes(experiment, tuned)
        doubts = [*_without_effect(experiment, limits, measured, reach), *_unfair(experiment), *measured.warnings]
        return {
            "source": source,
            "tables": tables,
            "subject": subject,
            "plot": tables.plot.checked(experiment) if tables.plot else {},
            "notes": [*source.notes, *subject.notes, *_copied(experiment), *measured.notes],
            "warnings": [*scenario.warnings, *subject.warnings, *doubts],
            "experiment": experiment,
            "limits": limits,
            "measured": measured,
            "reach": reach,
            "named": named,
        }

    @property
    def can_be_exported(self) -> bool:
        return self.experiment.is_sampled

    def described(self) -> dict[str, Any]:
        experiment = self.experiment
        return {
            "metrics": list(experiment.metrics),
            "set": {name: str(x) if x in (math.inf, -math.inf) else x for name, x in experiment.fixed.items()},
            "sweep": {name: len(axis) for name, axis in experiment.axes.items()},
            "sample": {name: _in_words(distribution) for name, distribution in experiment.distributions.items()},
            "samples": experiment.samples if experiment.draws else 0,
            "limits": [str(limit) for limit in self.limits],
            "tune": {},
        }

    def run(self, job: Job) -> Results:
        if moved := _moved_beliefs(self.experiment):
            job.findings["moves_model"] = moved
        return super().run(job)

    def _own_tables(self) -> dict[str, Any]:
        experiment = self.experiment
        undrawn = {name: value for name, value in experiment.fixed.items() if name not in self.measured.drawn}
        tables = self.named | {"metrics": list(experiment.metrics), "set": undrawn}  # with a fit's values
        return tables | {"samples": experiment.samples} if experiment.draws else tables

    def _inputs(self) -> list[Any]:
        experiment = self.experiment
        loops = [self.scenario.parametric(name, experiment.given) for name in experiment.controllers]
        rows = [np.array(joint.arguments).tobytes() for joint in self.measured.drawn.values()]
        return [*(part for loop in loops for part in equations_of(loop, experiment.keys)), *rows]

    def _layout(self, data: xr.Dataset, unstable: Sequence[int], objective: str | None = None) -> Layout:
        experiment = self.experiment
        return Layout(
            metrics=[str(name) for name in data.data_vars if name in self.scenario.known_metrics],
            focus=experiment.coordinates(experiment.focus_points()[0]),
            controller=experiment.controllers[0],
            limits=self.limits,
            objective=objective,
            tuned=experiment.tuned,
            estimate=experiment.estimate,
            unstable=unstable,
            hazards=list(_hazards(experiment)),
        )


def _named(scenario: Scenario, tables: Tables, source: Source) -> Entries:
    """With the axes in the order of the file."""
    named = {key: entries.by_name(scenario, getattr(tables, key)) for key in ("set", "sweep", "sample")}
    in_order = source.in_written_order("sweep", named["sweep"])
    return named | {"sweep": {name: named["sweep"][name] for name in in_order}}


def _check_size(tables: Tables, axes: list[Any], samples: int) -> None:
    points = math.prod(map(entries.length, axes))
    sizes = {"runs": (points * samples, entries.MAX_RUNS)}
    if tables.tune:
        sizes["designs to tune"] = points, entries.MAX_DESIGNS
        sizes["samples to tune on"] = samples, _MOST_TUNING_DRAWS
    for key in ("sensitivity", "worst_case"):
        if key in tables.analyses:
            sizes[f"grid points with [{key}]"] = points, _MOST_ANALYSED_POINTS
    for what, (count, most) in sizes.items():
        if count > most:
            raise InputError(
                f"The study has {count:,} {what}, and the limit is {most:,}. Use shorter axes or fewer samples."
            )


def _limits(sides: Mapping[Limit, Any], may_be_swept: bool) -> tuple[list[Limit], dict[str, np.ndarray]]:
    """The limits, and an axis for each that has several values."""
    limits, axes = [], {}
    for limit, entry in sides.items():
        values = entries.limit_values(limit, entry)
        if not isinstance(entry, list | dict):
            limits.append(dataclasses.replace(limit, value=float(values[0])))
        elif may_be_swept:
            limits.append(limit)
            axes[limit.axis] = values
        else:
            raise InputError(
                f"limits.{limit.metric} has several values, which asks for a Pareto front. Add [tune], or give one "
                "value."
            )
    return limits, axes


def _values(
    scenario: Scenario, tables: Tables, named: Entries, measured: Measured, samples: int | None, tuned: Box
) -> tuple[dict[str, Any], dict[str, np.ndarray], Draws | None]:
    """What is fixed, what is swept and what is drawn. Noise gets its seed from the study's."""
    fixed = measured.values | {name: entries.value(scenario, name, x) for name, x in named["set"].items()}
    axes = {name: entries.axis(scenario, name, spec) for name, spec in named["sweep"].items()}
    drawn = measured.drawn | {name: entries.distribution(scenario, name, x) for name, x in named["sample"].items()}
    given = [*fixed, *axes, *drawn, *tuned.bounds]
    needs_noise_seed = (
        any(scenario.bare_name(name).startswith("noise.") for name in given) and "noise_seed" not in given
    )
    if samples:
        return fixed, axes, Draws(drawn, samples, tables.seed, tables.sampler, needs_noise_seed)
    if needs_noise_seed:
        fixed["noise_seed"] = float(tables.seed % 2**32)
    return fixed, axes, None


def _reach(experiment: Experiment) -> dict[str, Reach]:
    scenario, given = experiment.scenario, experiment.given
    return {
        name: Reach.of(scenario.template(name, given), scenario.parameters, given) for name in experiment.controllers
    }


def _check_swept(key: str, names: list[str], experiment: Experiment, swept: Mapping[str, Any]) -> None:
    """The `names` that the study lists under `key`."""
    for name in names:
        if name not in swept and (name in (*experiment.scenario.parameters, "controller") or not swept):
            raise InputError(f"{name} stands in {key}, but is not swept. Give it values in [sweep], or remove it.")
        if name not in swept:
            raise unknown(f"axis in {key}:", name, swept)


def _across(experiment: Experiment, swept: Mapping[str, Any], tables: Tables) -> list[str]:
    """In the order of the axes."""
    across = tables.tune.across if tables.tune else []
    _check_swept("tune.across", across, experiment, swept)
    if "controller" in across:
        raise InputError("controller stands in tune.across, but each controller needs a design of its own. Remove it.")
    if both := set(across).intersection(tables.choices or ()):
        raise InputError(
            f"{min(both)} stands in both choices and tune.across. A design either picks a value, or must work at all "
            "of them. Remove it from one."
        )
    return [name for name in swept if name in across]


def _roles(experiment: Experiment, swept: Mapping[str, Any], tables: Tables, reach: dict[str, Reach]) -> Roles:
    """The one rule: the choices are the controller and what gets to its law, unless the study lists them.

    An axis that is not `swept` is the limit of a Pareto front, and that is always the designer's choice.
    """
    asked, across = tables.choices, _across(experiment, swept, tables)
    _check_swept("choices", asked or [], experiment, swept)
    chosen = {name for one in reach.values() for name in one.design} if asked is None else asked
    varied = [name for name in swept if name != "controller" and len(experiment.axes[name]) > 1]
    varied += experiment.tuned
    ignored = {}
    for controller, own in reach.items():
        read = own.loop - unread(experiment.scenario, controller, experiment.given, varied)
        if axes := [name for name in varied if name not in read]:
            ignored[controller] = axes
    choices = [name for name in experiment.axes if name == "controller" or name in chosen or name not in swept]
    return Roles([name for name in choices if name not in across], ignored, across)


def _moved_beliefs(experiment: Experiment) -> list[dict[str, Any]]:
    """A record for each belief that a swept or drawn parameter moves. `nominal` is its value where nothing varies."""
    scenario, given = experiment.scenario, experiment.given
    varied = [*(name for name, axis in experiment.axes.items() if len(axis) > 1), *experiment.distributions]
    loops = (scenario.parametric(controller, given) for controller in experiment.controllers)
    found = dict.fromkeys(one for loop in loops for one in moved_beliefs(loop, given, varied))
    nominal = scenario.completed(experiment.fixed) if found else {}
    return [one._asdict() | {"nominal": float(nominal[one.moves])} for one in found]


def _check_drawn(tables: Tables, experiment: Experiment) -> None:
    about_draws = [key for key in ("samples", "sensitivity", "worst_case") if getattr(tables, key) is not None]
    if about_draws and not experiment.draws:
        raise InputError(f"{about_draws[0]} needs a [sample] table that says what to draw. Add one, or remove it.")


def _check_extremes(experiment: Experiment, tuned: Box) -> None:
    """Values that rule each other out, at the ends of their axes and bounds."""
    scenario, drawn = experiment.scenario, experiment.distributions

    ranges: dict[str, Any] = {name: [value] for name, value in experiment.fixed.items()}
    ranges |= experiment.axes | dict(tuned.bounds) | {name: one.extent() for name, one in drawn.items()}
    ranges = scenario.on_channels(ranges)

    def extreme(pick: Callable[[Any], Any], name: str) -> Any:
        return pick(ranges.get(name, [experiment.nominal(name)]))

    if drawn.keys().isdisjoint({"settle_time", "t_end"}):
        scenario.check_horizon(extreme(max, "settle_time"), extreme(min, "t_end"))
    scenario.check_actuators(functools.partial(extreme, min), functools.partial(extreme, max))


def _copied(experiment: Experiment) -> Iterator[str]:
    for name, ignored in experiment.roles.ignored.items():
        if axes := " or ".join(axis for axis in ignored if axis in experiment.axes):
            yield f"{name} has no {axes}, so it runs at the first value only, and the results are copied."


def _without_effect(
    experiment: Experiment, limits: list[Limit], measured: Measured, reach: dict[str, Reach]
) -> Iterator[str]:
    used = {"controller", *(limit.axis for limit in limits), *(name for one in reach.values() for name in one.loop)}
    scenario = experiment.scenario
    for name in (name for name in experiment.given if name not in used and name not in measured.values):
        text = f"{name} has no effect on {' or '.join(experiment.controllers)} in this study."
        kind, _, sensor = scenario.bare_name(name).partition(".")
        if own := scenario.overriding(name, experiment.given):
            text = f"{name} has no effect, since each channel has its own: {', '.join(own)}."
        elif kind in ("noise", "bias", "resolution") and sensor == "y":
            text += f" A law with a model reads the sensors {', '.join(scenario.sensors)}. Write {kind}.SENSOR."
        yield text


def _unfair(experiment: Experiment) -> Iterator[str]:
    """Comparisons in which one controller has a handicap that is easily overlooked."""
    scenario = experiment.scenario
    laws = {name: scenario.controllers[name] for name in experiment.controllers}
    given = set(map(scenario.bare_name, experiment.given))
    is_our_pid = isinstance(pid := laws.get("pid"), Pairwise) and isinstance(pid.controllers[0], PID)
    reached = scenario.on_channels(dict.fromkeys(experiment.given))
    for output in scenario.outputs if is_our_pid else ():
        gains = [prefixed(output, name) for name in ("pid_kp", "pid_ki", "pid_kd")]
        if reached.keys().isdisjoint(gains):
            whose = output or "this plant"
            yield f"pid has no gains for {whose}, and runs as u = y_d − y. Set or tune {', '.join(gains)}."
    spared = [name for name, law in laws.items() if not law.measures_only_y]
    for name in ("noise.y", "bias.y", "resolution.y"):
        if name in given and "y" not in scenario.sensors and 0 < len(spared) < len(laws):
            yield (
                f"{name} does not reach {' or '.join(spared)}, whose sensors are {', '.join(scenario.sensors)}. "
                "Put the error on those, and every controller meets it."
            )


def _in_words(drawn: Distribution) -> str:
    if isinstance(drawn, Joint):
        return "in {}, from {:.5g} to {:.5g}".format(drawn.kind, *drawn.extent())
    return f"{drawn.kind} {list(drawn.arguments)}"


def _hazards(experiment: Experiment) -> Iterator[HazardThreshold]:
    """Each hazard's threshold, over the axes along which it changes."""
    grid = dict(zip(experiment.axes, np.ix_(*experiment.axes.values()), strict=True))
    values = {name: grid.get(name, experiment.nominal(name)) for name in experiment.scenario.parameters}
    for hazard in experiment.scenario.hazards:
        threshold = np.asarray(hazard.threshold(values))
        coords = {name: experiment.axes[name] for name, size in zip(grid, threshold.shape, strict=False) if size > 1}
        if hazard.metric in experiment.metrics and threshold.size <= _MOST_THRESHOLDS:
            yield HazardThreshold(hazard.label, hazard.metric, xr.DataArray(threshold.squeeze(), coords, list(coords)))
