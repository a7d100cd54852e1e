"""Names and numbers as figures, sentences and tables show them. The text is plain: whoever shows it escapes it."""

import math
from typing import Any

import numpy as np

from mfcjax.base.outcomes import PROMISE, bare
from mfcjax.base.text import margin_digits, printable
from mfcjax.cruise import scenarios as cruise

CONTROLLERS = {
    "mfc": "MFC",
    "single_loop": "single loop",
    "mfc_pi": "MFC with PI",
    "single_loop_pi": "single loop with PI",
    "mfc_nonlinear": "classical MFC",
    "mfc_observer": "MFC with observer",
    "single_loop_observer": "single loop with observer",
    "pid": "PID",
}
_WORDS = {
    **CONTROLLERS,
    **cruise.WORDS,
    "epsilon": "ε",
    "error": "y − y_d",
    "inconsistency": "initial inconsistency",
    "rms_error": "RMS error",
    "iae": "IAE",
}


def words(name: Any) -> str:
    name = str(name)
    is_symbol = "." in name or len(name.partition("_")[0]) <= 1
    plain = name if is_symbol else name.replace("_", " ")
    return printable(_WORDS.get(name) or plain)


def unit(array: Any) -> str:
    return printable(str(array.attrs.get("units", "")))


def amount(number: str, unit: str) -> str:
    """An angle's sign follows its number without a space."""
    return f"{number}{unit}" if unit == "°" else f"{number} {unit}".rstrip()


def with_unit(text: str, array: Any) -> str:
    return amount(text, unit(array))


def label(array: Any) -> str:
    """The name and unit of a DataArray."""
    return words(array.name) + bracketed(unit(array))


def _without_trailing_zeros(number: str) -> str:
    return number.rstrip("0").rstrip(".") if "." in number else number


def _written(value: float, digits: int) -> str:
    """With `digits` significant digits at most, and an exponent only where zeros would be hard to count."""
    mantissa, exponent = f"{abs(value):.{digits - 1}e}".split("e")
    rounded, power = float(f"{mantissa}e{exponent}"), int(exponent)
    sign = "−" if value < 0 else ""
    if -4 <= power < 7:
        return sign + _without_trailing_zeros(f"{rounded:,.{max(digits - 1 - power, 0)}f}")
    return f"{sign}{_without_trailing_zeros(mantissa)}e{power}"


def setting(value: float, digits: int = 4) -> str:
    """A number that is no result, such as a parameter's value."""
    if math.isnan(value):
        return "–"
    if math.isinf(value):
        return "∞" if value > 0 else "−∞"
    return _written(value, digits)


def result(value: float, floor: float = 0.0) -> str:
    """A metric, down to the last digit that the promise vouches for. explorer.js has the same rule."""
    if abs(value) < floor:
        power = 10.0 ** math.floor(math.log10(floor) + 1e-9)
        return f"< {_written(math.ceil(floor / power - 1e-9) * power, 1)}"
    if value == 0 or not math.isfinite(value):
        return setting(value)
    last = math.ceil(math.log10((PROMISE * abs(value) + floor) / 2))
    return _written(value, max(math.floor(math.log10(abs(value))) - last + 1, 1))


def margin(value: float | None) -> str:
    """One of the loop's margins, which are right to a hundredth. Findings have `None` for infinity."""
    return "∞" if value is None else setting(value, margin_digits(value))


def decimals(value: float, places: int) -> str:
    """With so many places after the point, and no sign on a zero."""
    return f"{value:z.{places}f}".replace("-", "−")


def percent(share: float, digits: int = 2) -> str:
    """Never rounded to all or nothing."""
    if not math.isfinite(share):
        return "–"
    digits = next((d for d in range(digits, 12) if float(f"{share:.{d}g}") != 1), digits)
    return f"{_written(100 * share, digits if share < 1 else 3)} %"


def estimate(share: float, low: float, high: float) -> tuple[str, str]:
    """A share and its interval, with a third digit if the interval is too narrow for two."""
    digits = 3 if high - low < 0.05 * share else 2
    return percent(share, digits), f"{percent(low, digits).removesuffix(' %')} to {percent(high, digits)}"


def digits_apart(axis: Any) -> int:
    """How many digits tell the values of an axis apart."""
    values = np.unique(axis[np.isfinite(axis)])
    closest = np.min(np.diff(values) / np.maximum(np.abs(values[1:]), np.abs(values[:-1])), initial=1)
    return int(np.clip(np.ceil(1 - np.log10(closest)), 4, 17))


def infinite(metric: Any) -> str:
    """What an infinite value of this metric means."""
    return "never settles" if bare(str(metric)) == "settling_time" else "infinite"


def joined(*parts: str | None) -> str:
    """Those `parts` that are not empty."""
    return "; ".join(filter(None, parts))


def bracketed(*parts: str | None) -> str:
    """The same as an aside that follows a word. It is empty if they all are."""
    text = joined(*parts)
    return f" ({text})" if text else ""
