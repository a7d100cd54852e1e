"""Phrases that the sentences of several kinds of study share."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from mfcjax.analysis.designs import Designs, Index, Pair, Point
from mfcjax.base.limits import Limit
from mfcjax.base.outcomes import LOOP_UNITS, PROMISE, bare
from mfcjax.base.text import listed
from mfcjax.plot import wording
from mfcjax.plot.view import View
from mfcjax.plot.wording import bracketed, percent, words


def amounts(view: View, values: Mapping[str, Any]) -> str:
    return listed(f"{words(metric)} {view.amount(metric, value)}" for metric, value in values.items())


def limit(view: View, limit: Limit) -> str:
    if limit.value is None:
        return f"the limit on {words(limit.metric)}"
    bound = wording.with_unit(wording.setting(limit.value, 10), view.data[limit.metric])
    return f"the limit {words(limit.metric)} {'≥' if limit.lower else '≤'} {bound}"


def told(view: View, metrics: Iterable[str]) -> list[str]:
    """These `metrics`, and those that no design is named without: the limited ones, and the study's margins."""
    return list(dict.fromkeys([*metrics, *(limit.metric for limit in view.limits), *view.margins]))


def outcome(view: View, designs: Designs, index: Index, metrics: Iterable[str] = ()) -> dict[str, str]:
    """What is `told` of a design, each metric at its worst. One with a limit on its good side has its range."""
    ranges, texts = designs.outcome(index).ranges, {}
    for metric in told(view, metrics):
        low, high = (view.amount(metric, end) for end in ranges[metric])
        is_low_bad = view.criteria.badness(metric) < 0
        if low != high and any(limit.metric == metric and limit.lower != is_low_bad for limit in view.limits):
            texts[metric] = f"{low} to {high}"
        else:
            texts[metric] = low if is_low_bad else high
    return texts


def at_worst(view: View, designs: Designs, index: Index, metrics: Iterable[str] = (), statistic: str = "") -> str:
    """Such as "peak torque 318 N m and precision 0.2 rad/s (at worst over friction μ)"."""
    texts = outcome(view, designs, index, metrics)
    return listed(f"{words(metric)} {text}" for metric, text in texts.items()) + bracketed(statistic, over(designs))


def margin(record: Mapping[str, Any], name: str) -> str:
    """Such as "phase margin 35.4°", from a record of the finding `margins`."""
    return f"{words(name)} {wording.amount(wording.margin(record[name]), LOOP_UNITS[name])}"


def controller(name: str) -> str:
    return f"the {words(name)}" if name.startswith("single_loop") else words(name)


def over(designs: Designs, opening: str = "at worst over") -> str:
    """The `opening` and the conditions' names. It is empty if there are none."""
    return f"{opening} {listed(map(words, designs.conditions))}" if designs.conditions else ""


def condition(view: View, designs: Designs, point: Point) -> str:
    """Names the conditions at a grid point. It is empty if there are none."""
    controller = designs.controllers[point.get("controller", 0)]
    return view.point({name: point[name] for name in view.axes_of(controller, designs.conditions)})


def passed_over(designs: Designs, metric: str, best: Index) -> str:
    """A sentence, if designs that seem better were ruled out."""
    seem_better = (designs.kept >= designs.kept[best]) & (designs.scores(metric) < designs.scores(metric)[best])
    if not (count := int((seem_better & designs.distinct & ~designs.sound).sum())):
        return ""
    if count == 1:
        return " 1 design that seems better is ruled out, as unstable or not resolved."
    return f" {count:,} designs that seem better are ruled out, as unstable or not resolved."


def rivals(controllers: Sequence[str]) -> Iterator[tuple[str, str]]:
    """Each form of MFC among `controllers`, with the single loop of the same kind."""
    for name in controllers:
        if name.startswith("mfc") and (rival := "single_loop" + name.removeprefix("mfc")) in controllers:
            yield name, rival


def comparison(view: View, pair: tuple[str, str], metric: str, ours: Any, theirs: Any) -> str:
    """Such as "MFC saves 70 % of the single loop's peak torque: 335 N m against 1,109 N m"."""
    mfc, single = map(controller, pair)
    both, floor = f"{view.amount(metric, ours)} against {view.amount(metric, theirs)}", view.floor(metric)
    if bare(metric) == "precision" or not (np.isfinite([ours, theirs]).all() and min(ours, theirs) > floor):
        return f"the {words(metric)} of {mfc} and of {single} is {both}"
    if abs(ours - theirs) <= 2 * (PROMISE * theirs + floor):
        return f"{mfc} and {single} have the same {words(metric)}, {view.amount(metric, ours)}"
    if ours < theirs:
        return f"{mfc} saves {percent(1 - ours / theirs)} of {single}'s {words(metric)}: {both}"
    return f"{mfc} has {percent(ours / theirs - 1)} more {words(metric)} than {single}: {both}"


def _saving(view: View, designs: Designs, controllers: tuple[str, str], pair: Pair) -> str | None:
    """Among the designs that keep the limits on the other outputs' precision."""
    others = [x for x in view.limits if bare(x.metric) == "precision" and x.metric != pair.precision and x.value]
    among = designs.sound & ~np.any([designs.breaks(limit) for limit in others], 0)
    precisions, efforts = (
        [designs.worst(metric)[among & designs.under(name)] for name in controllers]
        for metric in (pair.precision, pair.effort)
    )
    finest = np.max([precision.min(initial=np.inf) for precision in precisions])
    if not np.isfinite(finest):
        return None
    asked = [x.value for x in view.limits if x.metric == pair.precision and not x.lower and x.value]
    if asked and asked[0] >= finest:
        target, slack, why = asked[0], 1.0, ", the limit,"
    else:
        target, slack = max(finest, view.floor(pair.precision)), 1 + 2 * PROMISE
        why = ", the finest that both reach," if len(precisions[0]) > 1 else ", which both reach,"
    ours, theirs = (effort[p <= slack * target].min() for p, effort in zip(precisions, efforts, strict=True))
    amount = wording.with_unit(wording.result(target), view.data[pair.precision])
    precision = f"a precision of {amount}" if pair.precision == "precision" else f"{words(pair.precision)} = {amount}"
    return f"For {precision}{why} {comparison(view, controllers, pair.effort, ours, theirs)}"


def savings(view: View, designs: Designs, statistic: str = "") -> Iterator[str]:
    """What MFC saves against the single loop at the same precision: the study's limit, or the finest of both."""
    for controllers in rivals(designs.controllers):
        for pair in view.pairs:
            if saving := _saving(view, designs, controllers, pair):
                yield f"{saving}{bracketed(statistic, over(designs))}."
