"""The [plot] table, checked against the experiment before anything runs."""

import numbers
from collections.abc import Iterator, Mapping
from typing import Annotated, Any

from pydantic import Field

from mfcjax.base.errors import InputError, unknown
from mfcjax.base.limits import badness
from mfcjax.base.outcomes import bare
from mfcjax.base.tables import Table
from mfcjax.batch.experiment import Experiment

_FORMATS = ("png", "pdf", "svg")
_MAX_MAPS = 32


class Map(Table):
    metric: str
    x: str
    y: str
    at: dict[str, Any] = Field(default_factory=dict)


class PlotTable(Table):
    at: dict[str, Any] = Field(default_factory=dict)
    maps: Annotated[list[dict[str, Any]], Field(max_length=_MAX_MAPS)] | None = None
    pairs: Annotated[list[list[str]], Field(max_length=_MAX_MAPS)] | None = None
    formats: list[str] = Field(default_factory=list)

    def checked(self, experiment: Experiment | None) -> dict[str, Any]:
        """The table with plain names, as results store it. A fit has no `experiment`, and so no slices or maps."""
        if wrong := [name for name in self.formats if name not in _FORMATS]:
            raise unknown("format in plot.formats:", wrong[0], _FORMATS)
        formats = [name for name in _FORMATS[1:] if name in self.formats]
        if experiment is None:
            if self.at or self.maps:
                raise InputError("plot.at and plot.maps are about a sweep's axes, and a fit has none. Remove them.")
            if self.pairs:
                raise InputError("plot.pairs is about a sweep's metrics, and a fit has none. Remove it.")
            return {"at": {}, "formats": formats}
        table: dict[str, Any] = {"at": _slice("plot.at", self.at, experiment), "formats": formats}
        if self.maps is not None:
            if experiment.draws or experiment.tuned:
                raise InputError(
                    "plot.maps is for a sweep without [sample] or [tune]. Remove it; plot.at chooses slices."
                )
            table["maps"] = [_map(entry, experiment) for entry in self.maps]
        if self.pairs is not None:
            table["pairs"] = [_pair(entry, experiment) for entry in self.pairs]
        return table


def _dotted(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in table.items():
        yield from _dotted(value, f"{prefix}{key}.") if isinstance(value, Mapping) else [(prefix + key, value)]


def _check_axis(place: str, name: str, experiment: Experiment) -> None:
    swept = [known for known, axis in experiment.axes.items() if known != "controller" and len(axis) > 1]
    if name == "controller":
        raise InputError(f"controller cannot stand in {place}: figures show the controllers side by side. Remove it.")
    if name not in swept and (name in experiment.scenario.parameters or not swept):
        raise InputError(
            f"{name} stands in {place}, but is not swept. Give it several values in [sweep], or remove it."
        )
    if name not in swept:
        raise unknown(f"axis in {place}:", name, swept)


def _slice(place: str, table: Mapping[str, Any], experiment: Experiment) -> dict[str, float]:
    at = dict(_dotted(table))
    for name, value in at.items():
        _check_axis(place, name, experiment)
        low, high = experiment.axes[name].min(), experiment.axes[name].max()
        if isinstance(value, bool) or not isinstance(value, numbers.Real) or not low <= value <= high:
            raise InputError(
                f"{name} in {place} must be a number from {low:g} to {high:g}, as swept, but is {value!r}."
            )
    return {name: float(value) for name, value in at.items()}


def _check_metric(place: str, name: str, experiment: Experiment) -> None:
    if name not in experiment.metrics:
        experiment.scenario.check_one_metric(name, f"A metric in {place}")
        raise InputError(f"{place} shows {name}, which the study does not measure. Add it to metrics.")


def _pair(names: list[str], experiment: Experiment) -> list[str]:
    if len(names) != 2 or bare(names[1]) != "precision":
        example = [experiment.scenario.metric_names([name])[0] for name in ("peak_input", "precision")]
        raise InputError(f"A pair in plot.pairs is a metric and then a precision, such as {example}, but is {names}.")
    if badness(names[0]) < 0:
        raise InputError(f"A pair in plot.pairs starts with a cost, but a wider {names[0]} is better. Use plot.maps.")
    for name in names:
        _check_metric("plot.pairs", name, experiment)
    return names


def _map(table: Mapping[str, Any], experiment: Experiment) -> dict[str, Any]:
    asked = Map.parse(table, "plot.maps")
    _check_metric("plot.maps", asked.metric, experiment)
    for name in (asked.x, asked.y):
        _check_axis("plot.maps", name, experiment)
    if asked.x == asked.y:
        raise InputError(f"A map in plot.maps has {asked.x} as both x and y. Choose two axes.")
    at = _slice("plot.maps.at", asked.at, experiment)
    if held := at.keys() & {asked.x, asked.y}:
        raise InputError(f"A map in plot.maps runs along {min(held)}, so its `at` cannot hold it. Remove it there.")
    return asked.model_dump() | {"at": at}
