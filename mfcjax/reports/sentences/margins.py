"""The margins of the designs that a study names."""

from collections.abc import Iterator, Mapping
from typing import Any

from mfcjax.analysis.margins import Margins, remedy
from mfcjax.base.outcomes import PHASE_MARGIN, SENSITIVITY_PEAK
from mfcjax.base.text import counted
from mfcjax.plot.view import View
from mfcjax.plot.wording import bracketed


def _name(view: View, record: Mapping[str, Any]) -> str:
    names = list(record)[: list(record).index(PHASE_MARGIN)]
    place = view.place({name: record[name] for name in names if record[name] is not None})
    return f"The design {place}" if place else "The design"


def sentences(view: View) -> Iterator[str]:
    """The design that the answer dwells on comes first among them."""
    if not (records := view.findings.get("margins")):
        return
    first, *others = records
    is_drawn = "sample" in view.study
    case = bracketed(
        f"worst at {first['where']}" if first["where"] else None, "with median draws" if is_drawn else None
    )
    text = f"{_name(view, first)}{case} has {Margins.read(first).in_words()}."
    yield f"{text} That is too near to instability. {remedy(view.limits)}" if first["poor"] else text
    if not others:
        return
    peaks = [Margins.read(record).values[SENSITIVITY_PEAK] for record in others]
    rest = f"the {counted(len(others), 'other design')} in the report's table of margins"
    if poor := sum(record["poor"] for record in others):
        is_told = first["poor"] or any(limit.metric == SENSITIVITY_PEAK for limit in view.limits)
        yield f"The margins are poor in {poor} of {rest}." + ("" if is_told else f" {remedy(view.limits)}")
    else:
        yield f"The sensitivity peak is at most {max(peaks):.3g} in {rest}."
