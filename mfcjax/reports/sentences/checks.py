"""What the theorems guarantee, what the controller knows, and what the checks and the audit found."""

import collections
import decimal
from collections.abc import Iterator

from mfcjax.base.text import counted, listed, printable
from mfcjax.plot.view import View
from mfcjax.plot.wording import bracketed, percent, setting, words

_METHODS = {"theorem": "Theorem 1", "peak_to_peak": "the peak-to-peak bound"}


def _rounded(value: float, direction: str) -> str:
    """A guarantee must hold for the number shown."""
    return setting(float(decimal.Context(prec=3, rounding=direction).create_decimal(repr(value))))


def _bounds(view: View) -> Iterator[str]:
    premises, bounds = view.findings["guarantee"], view.findings["bounds"]
    region = premises["holds while"]
    scope = bracketed(f"while {region}" if region else None, premises["at"])
    wanted, claims = bounds[0].get("wanted"), collections.defaultdict(list)
    for bound in bounds:
        by = _METHODS[bound["method"].removesuffix("_output")]
        if wanted and bound["largest epsilon"]:
            claims[f"{bound['bounds']} ≤ {setting(wanted)} for ε"].append(
                f"up to {_rounded(bound['largest epsilon'], decimal.ROUND_DOWN)} by {by}"
            )
        elif not wanted and bound["guaranteed"] is not None:
            claims[bound["bounds"]].append(f"≤ {_rounded(bound['guaranteed'], decimal.ROUND_UP)} by {by}")
    at = "" if wanted else f" at ε = {setting(bounds[0]['epsilon'])}"
    if claims:
        told = "; and ".join(f"{what} {', or '.join(ways)}" for what, ways in claims.items())
        yield f"As t → ∞{at}, it is guaranteed that {told}{scope}."
    else:
        yield f"No bound is guaranteed{at or ' for the precision wanted'}."


def theorems(view: View) -> Iterator[str]:
    if view.findings.get("bounds"):
        yield from _bounds(view)
    if peaking := view.findings.get("peaking"):
        yield peaking["statement"] + (f" It is for {peaking['at']}." if peaking["at"] else "")


def moving_model(view: View) -> Iterator[str]:
    """Where the controller is told of a change in the plant, which may flatter it."""
    records = view.findings.get("moves_model", [])
    shared = list(dict.fromkeys(record["moves"] for record in records if record["shared"]))
    if following := [record for record in records if not record["shared"]]:
        sources = listed(dict.fromkeys(record["parameter"] for record in following))
        nominal = {record["moves"]: record["nominal"] for record in following}
        verb = "follows" if len(nominal) == 1 else "follow"
        settings = listed(name if value is None else f"{name} = {value:.6g}" for name, value in nominal.items())
        yield printable(
            f"The controller's model moves with the plant here, because {listed(nominal)} {verb} {sources}. To hold "
            f"the model still, put {settings} in [set]."
        )
    if shared:
        yield printable(
            f"The controller's model moves with the plant here, because both share {listed(shared)}. To hold the model "
            f"still, declare {'that field' if len(shared) == 1 else 'those fields'} without `name=`, and vary the "
            "plant's own."
        )


def _share(error: float) -> str:
    return percent(error) if error >= 0.01 else "under 1 %"


def estimates(view: View, noun: str) -> Iterator[str]:
    """`noun` names what was checked."""
    found, total = view.findings.get("checks") or {}, view.findings["runs"]
    if not found.get("checked"):
        return
    unresolved = found["unresolved"]
    largest = f"estimated error is {_share(found['largest_estimate'])} of the promised one"
    if unresolved:
        others = f" The others' largest {largest}." if unresolved < found["checked"] else ""
        verb = "is" if unresolved == 1 else "are"
        yield f"{counted(unresolved, noun)} of {total:,} {verb} not resolved, and may be off: see the warnings.{others}"
    elif found["checked"] == total:
        yield f"{'Every' if total > 1 else 'The'} {noun} was checked: the largest {largest}."
    else:
        yield f"{found['checked']:,} of {counted(total, noun)} were checked: the largest {largest}."


def audit(view: View) -> Iterator[str]:
    found = view.findings.get("audit") or {}
    if not found.get("runs"):
        return
    solved, error = f"The audit solved {counted(found['runs'], 'run')} again", found.get("worst_error")
    if error is not None and error <= 1:
        yield f"{solved}, more finely, and agrees: the largest difference is {_share(error)} of the promised error."
        return
    size = f"by {setting(error, 2 if error > 1.1 else 4)} times the promised error" if error else "beyond measure"
    where = f" at {found['at']}" if found.get("at") else ""
    yield f"{solved} and disagrees: {words(found.get('metric') or 'a metric')} differs {size}{where}. See the warnings."
