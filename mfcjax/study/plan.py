"""A study, checked and understood. Nothing is compiled or simulated here."""

import dataclasses
import math
import os
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from mfcjax.analysis import nominal
from mfcjax.analysis.descent import Box
from mfcjax.base.errors import InputError, unknown
from mfcjax.base.limits import Limit
from mfcjax.base.outcomes import MARGIN
from mfcjax.base.text import printable
from mfcjax.batch.model_use import unread
from mfcjax.batch.draws import SCRAMBLES, Draws
from mfcjax.batch.experiment import Experiment
from mfcjax.batch.roles import Roles
from mfcjax.batch.batch import Batch
from mfcjax.controllers import PID
from mfcjax.cruise.scenarios import BUILT_IN
from mfcjax.cruise.tables import Cycle, read_cycle
from mfcjax.scenario import Scenario
from mfcjax.study import analysis_tables, fit_table, parameter_tables, plot_table
from mfcjax.study.measured import Measured, table_of_draws
from mfcjax.study.reference_table import Trajectory, read_trajectory
from mfcjax.study.schema import MAX_DESIGNS, MAX_RUNS, Study
from mfcjax.study.standstill_warning import low_speed_warning
from mfcjax.study.study_file import Source, user_scenario
from mfcjax.systems.catalogue import Reach

_DEFAULT_SAMPLES = 1024
_MOST_ANALYSED_POINTS = 1024
_MOST_TUNING_DRAWS = 100_000


def _check_placement(tables: Any) -> None:
    """In TOML, a key that follows a table's header belongs to that table."""
    for name, table in tables.items() if isinstance(tables, dict) else ():
        for key in ("scenario", "title", "metrics", "choices", "samples", "seed", "sampler", "fitted", "draws"):
            if isinstance(table, dict) and key in table:
                raise InputError(f"{key} stands in [{name}]. Move it to the top of the file, above the first table.")


def _described(tables: Any) -> Any:
    """The tables with a text in place of each of Python's objects that `fitted` and `draws` may be."""
    if not isinstance(tables, Mapping):
        return tables
    given = {key: tables[key] for key in ("fitted", "draws") if tables.get(key) is not None}
    texts = {k: os.fspath(x) if isinstance(x, str | os.PathLike) else f"<{type(x).__name__}>" for k, x in given.items()}
    return {**tables, **texts}


def _scenario(study: Study, source: Source) -> tuple[Scenario, Cycle | Trajectory | None]:
    name = study.scenario
    if name == "cycle":
        rows = {} if study.draws is None else table_of_draws(source.tables["draws"], source.folder, {})
        tables = (study.set, study.sweep, study.sample, rows, study.tune.bounds if study.tune else {})
        cycle = read_cycle(study.reference, study.road, source.folder, {name for table in tables for name in table})
        return cycle.scenario, cycle
    if isinstance(name, Scenario):
        scenario = name
    elif isinstance(name, str) and name in BUILT_IN:
        scenario = BUILT_IN[name]()
    elif isinstance(name, str) and ".py" in name:
        if ":" not in name.rpartition(".py")[2]:  # a drive has a colon too
            raise InputError(f'scenario must name a function of the file, as in "{name}:function".')
        scenario = user_scenario(name, source.folder)
    else:
        raise unknown("scenario", name, [*BUILT_IN, "cycle", "my_plant.py:function"])
    if study.road:
        raise InputError('[road] belongs to scenario = "cycle". Remove it, or change the scenario.')
    if study.reference is None:
        return scenario, None
    if isinstance(name, str) and name in BUILT_IN:
        raise InputError(
            f'{name} has its own reference. [reference] and [road] belong to scenario = "cycle", and [reference] also '
            'to "my_plant.py:function". Remove the table, or change the scenario.'
        )
    trajectory = read_trajectory(scenario, study.reference, source.folder)
    return trajectory.scenario, trajectory


def _named_tables(scenario: Scenario, study: Study, source: Source) -> dict[str, dict[str, Any]]:
    """[set], [sweep] and [sample] by the parameters' plain names, with the axes in the order of the file."""
    tables = {key: parameter_tables.by_name(scenario, getattr(study, key)) for key in ("set", "sweep", "sample")}
    in_order = source.in_written_order("sweep", tables["sweep"])
    return tables | {"sweep": {name: tables["sweep"][name] for name in in_order}}


def _limits(sides: Mapping[Limit, Any], is_tuned: bool) -> tuple[list[Limit], dict[str, np.ndarray]]:
    """The limits, and an axis for each that has several values."""
    limits, axes = [], {}
    for limit, entry in sides.items():
        values = parameter_tables.limit_values(limit, entry)
        if not isinstance(entry, list | dict):
            limits.append(dataclasses.replace(limit, value=float(values[0])))
        elif is_tuned:
            limits.append(limit)
            axes[limit.axis] = values
        else:
            raise InputError(
                f"limits.{limit.metric} has several values, which asks for a Pareto front. Add [tune], or give one "
                "value."
            )
    return limits, axes


def _reach(experiment: Experiment) -> dict[str, Reach]:
    scenario, given = experiment.scenario, experiment.given
    return {
        name: Reach.of(scenario.template(name, given), scenario.parameters, given) for name in experiment.controllers
    }


def _check_choices(choices: list[str], experiment: Experiment, swept: Mapping[str, Any]) -> None:
    for name in choices:
        if name not in swept and (name in (*experiment.scenario.parameters, "controller") or not swept):
            raise InputError(f"{name} stands in choices, but is not swept. Give it values in [sweep], or remove it.")
        if name not in swept:
            raise unknown("axis in choices:", name, swept)


class Plan:
    def __init__(self, source: Source) -> None:
        _check_placement(source.tables)
        study = Study.parse(_described(source.tables))
        self.source, self.study, self.title = source, study, printable(study.title or source.name)
        scenario, self.reference = _scenario(study, source)
        self.fit = fit_table.Asked(scenario, study, study.fit, source.folder) if study.fit else None

        # A fit's [set] is about the rig alone, and is no part of a closed loop.
        self.tables = _named_tables(scenario, study.model_copy(update={"set": {}}) if self.fit else study, source)
        tuned = parameter_tables.box(scenario, "tune.bounds", study.tune.bounds) if study.tune else Box({})
        given = {f"[{key}]": table for key, table in self.tables.items()} | {"[tune]": tuned.bounds}
        parameter_tables.check_apart(given)
        self.measured = self._measured(scenario, [name for table in given.values() for name in table])
        sides = parameter_tables.limit_sides(scenario, study.limits)
        self._check_size([*self.tables["sweep"].values(), *sides.values()])  # before any axis is built
        self.limits, limit_axes = _limits(sides, study.tune is not None)
        experiment = self._experiment(scenario, limit_axes, tuple(tuned.bounds))
        self.reach = _reach(experiment)
        self.experiment = experiment = dataclasses.replace(experiment, roles=self._roles(experiment))

        self.task = analysis_tables.tuning(study.tune, experiment, tuned, self.limits) if study.tune else None
        self._check_combination()
        self.worst_box = analysis_tables.worst_box(study.worst_case, experiment) if study.worst_case else None
        self.initial = analysis_tables.initial_states(study.peaking, experiment) if study.peaking else {}
        self.guarantee = analysis_tables.guarantee(study.guarantee, experiment) if study.guarantee else None
        self.plot = plot_table.checked(study.plot, experiment) if study.plot else {}

        profile = self.reference.profile if self.reference else None
        self.notes = [*source.notes, *(profile.notes if profile else ()), *self._copied()]
        self.warnings = [*scenario.warnings, *(profile.warnings if profile else ()), *self._unused(), *self._unfair()]
        self.notes += [*self.measured.notes, *(self.fit.notes if self.fit else ())]
        self.warnings = self.fit.warnings if self.fit else self.warnings + self.measured.warnings

    def _measured(self, scenario: Scenario, given: list[str]) -> Measured:
        study, source, measured = self.study, self.source, Measured()
        if study.draws is not None:
            measured.take_rows(scenario, source.tables["draws"], source.folder, given)
        if study.fitted is not None:
            is_drawn = "sample" in study.model_fields_set
            measured.take_fit(scenario, source.tables["fitted"], source.folder, [*given, *measured.drawn], is_drawn)
        return measured

    @property
    def _is_drawn(self) -> bool:
        return bool(self.study.sample or self.measured.drawn)

    @property
    def _samples(self) -> int:
        return (self.study.samples or _DEFAULT_SAMPLES) if self._is_drawn else 1

    def _experiment(self, scenario: Scenario, limit_axes: dict[str, np.ndarray], tuned: tuple[str, ...]) -> Experiment:
        study, tables = self.study, self.tables
        fixed = {name: parameter_tables.value(scenario, name, given) for name, given in tables["set"].items()}
        axes = {name: parameter_tables.axis(scenario, name, spec) for name, spec in tables["sweep"].items()}
        axes |= limit_axes
        distributions = {k: parameter_tables.distribution(scenario, k, spec) for k, spec in tables["sample"].items()}
        fixed, distributions = self.measured.values | fixed, self.measured.drawn | distributions

        given = [*fixed, *axes, *distributions, *tuned]
        needs_noise_seed = any(name.startswith("noise.") for name in given) and "noise_seed" not in given
        draws = None
        if distributions:
            draws = Draws(distributions, self._samples, study.seed, study.sampler, needs_noise_seed)
        elif needs_noise_seed:
            fixed["noise_seed"] = float(study.seed % 2**32)

        needed = [limit.metric for limit in self.limits] + ([study.worst_case.metric] if study.worst_case else [])
        metrics = scenario.metric_names([*scenario.metric_names(study.metrics), *needed])
        options = parameter_tables.options(study.solver)
        return Experiment(scenario, fixed, axes, draws, metrics, options, tuned, fitted=self.measured.fitted)

    def _roles(self, experiment: Experiment) -> Roles:
        """The one rule: the choices are the controller and what gets to its law, unless the study lists them."""
        swept, chosen = self.tables["sweep"], self.study.choices
        _check_choices(chosen or [], experiment, swept)
        if chosen is None:
            chosen = {name for reach in self.reach.values() for name in reach.design}
        varied = [name for name in swept if name != "controller" and len(experiment.axes[name]) > 1]
        varied += experiment.tuned
        read = {k: r.loop - unread(experiment.scenario, k, experiment.given, varied) for k, r in self.reach.items()}
        ignored = {name: [axis for axis in varied if axis not in read[name]] for name in read}
        choices = [name for name in swept if name == "controller" or name in chosen]
        return Roles(choices, {name: axes for name, axes in ignored.items() if axes})

    def _copied(self) -> Iterator[str]:
        for name, ignored in self.experiment.roles.ignored.items():
            if axes := " or ".join(axis for axis in ignored if axis in self.experiment.axes):
                yield f"{name} has no {axes}, so it runs at the first value only, and the results are copied."

    def is_unstable(self, margins: Batch, points: np.ndarray, designs: Mapping[str, np.ndarray]) -> np.ndarray:
        """Whether the nominal loop is, at these grid points. In a drive cycle its lowest speed counts too."""
        values = self.experiment.at(points) | {name: design[points] for name, design in designs.items()}
        cases = [values]
        if isinstance(self.reference, Cycle):
            cases.append(values | {"steady_speed_kmh": 3.6 * np.abs(self.reference.profile.speed).min()})
        return np.any([nominal.is_unstable(margins(case).metrics[MARGIN], self.experiment) for case in cases], 0)

    def instability(self, margins: Batch, designs: Mapping[str, np.ndarray]) -> list[str]:
        """Warnings of an unstable loop. `margins` computes the margin, and `designs` holds any tuned parameters."""
        experiment, cycle = self.experiment, self.reference
        slow = low_speed_warning(cycle.profile, experiment, margins, designs) if isinstance(cycle, Cycle) else []
        return slow or nominal.instability(experiment, margins, designs)

    def _check_size(self, axes: list[Any]) -> None:
        study, points, samples = self.study, math.prod(map(parameter_tables.length, axes)), self._samples
        analysed = "sensitivity" if study.sensitivity else "worst_case" if study.worst_case else None
        sizes = {
            "runs": (points * samples, MAX_RUNS),
            "designs to tune": (points if study.tune else 0, MAX_DESIGNS),
            "samples to tune on": (samples if study.tune else 0, _MOST_TUNING_DRAWS),
            f"grid points with [{analysed}]": (points if analysed else 0, _MOST_ANALYSED_POINTS),
        }
        for what, (count, most) in sizes.items():
            if count > most:
                raise InputError(
                    f"The study has {count:,} {what}, and the limit is {most:,}. Use shorter axes or fewer samples."
                )

    def _check_combination(self) -> None:
        study, experiment, scenario = self.study, self.experiment, self.experiment.scenario
        for key in ("samples", "sensitivity", "worst_case"):
            if getattr(study, key) is not None and not self._is_drawn:
                raise InputError(f"{key} needs a [sample] table that says what to draw. Add one, or remove it.")
        for key in ("sensitivity", "worst_case", "guarantee", "peaking"):
            if getattr(study, key) is not None and study.tune:
                raise InputError(f"[{key}] cannot be combined with [tune]. Tune first, then study the design found.")
        if study.sensitivity and experiment.samples < 4 * SCRAMBLES:
            raise InputError(f"[sensitivity] needs at least {4 * SCRAMBLES} samples, and better thousands.")

        def extreme(name: str, pick: Any) -> float:
            bounds = self.task.box.bounds if self.task else {}
            return pick(experiment.axes.get(name, bounds.get(name, [experiment.nominal(name)])))

        if not {"settle_time", "t_end"} & self.tables["sample"].keys():
            scenario.check_horizon(extreme("settle_time", max), extreme("t_end", min))
        scenario.check_actuator(extreme("actuator.min", min), extreme("actuator.max", max))
        drawn = {name: law.extent() for name, law in experiment.draws.distributions.items()} if experiment.draws else {}
        longest = drawn["actuator.delay"][1] if "actuator.delay" in drawn else extreme("actuator.delay", max)
        scenario.check_dead_time(
            longest, drawn["sample_time"][0] if "sample_time" in drawn else extreme("sample_time", min)
        )

    def _unused(self) -> list[str]:
        experiment = self.experiment
        used = {"controller", *(limit.axis for limit in self.limits)}
        used |= {name for reach in self.reach.values() for name in reach.loop}
        return [
            f"{name} has no effect on {' or '.join(experiment.controllers)} in this study."
            for name in experiment.given
            if name not in used and name not in self.measured.values
        ]

    def _unfair(self) -> list[str]:
        """Comparisons in which one controller has a handicap that is easily overlooked."""
        experiment, scenario, found = self.experiment, self.experiment.scenario, []
        laws = {name: scenario.controllers[name] for name in experiment.controllers}
        if isinstance(laws.get("pid"), PID) and not {"pid_kp", "pid_ki", "pid_kd"} & {*experiment.given}:
            found.append(
                "pid has no gains for this plant, and runs as u = y_d − y. Set or tune pid_kp, pid_ki, pid_kd."
            )
        spared = [name for name, law in laws.items() if not law.measures_only_y]
        for name in ("noise.y", "bias.y", "resolution.y"):
            if name in experiment.given and "y" not in scenario.sensors and 0 < len(spared) < len(laws):
                found.append(
                    f"{name} does not reach {' or '.join(spared)}, whose sensors are {', '.join(scenario.sensors)}. "
                    "Put the error on those, and every controller meets it."
                )
        return found
