"""What to tell a user whose name or value for a parameter is wrong."""

import difflib
import math
import numbers
from collections.abc import Collection
from typing import Any

import numpy as np

from mfcjax.base.errors import InputError, unknown
from mfcjax.systems.forms import UNEVEN_LIMITS
from mfcjax.systems.parameters import Parameter


def unknown_parameter(name: str, known: Collection[str], is_users: bool) -> InputError:
    """Within a group, only the part after the dot says what was meant."""
    group, dot, field = name.rpartition(".")
    members = [other.removeprefix(group + dot) for other in known if dot and other.startswith(group + dot)]
    if f"{name}1" in known:
        return InputError(f"{name} is given entry by entry: {name}1, {name}2, ….")
    if not members:
        return unknown("parameter", name, ["controller", *known])
    folded = {member.lower(): member for member in members}
    if nearest := difflib.get_close_matches(field.lower(), folded, n=1):
        return InputError(f"Unknown parameter {name!r}. Did you mean '{group}.{folded[nearest[0]]}'?")
    has_fields = is_users and group not in ("noise", "bias", "resolution", "actuator", "initial")
    declare = " A parameter is a field `NAME: float = …`." if has_fields else ""
    return InputError(f"Unknown parameter {name!r}. After '{group}.' choose from: {', '.join(members)}.{declare}")


def can_take(parameter: Parameter, value: Any) -> bool:
    if not isinstance(value, numbers.Real) or isinstance(value, bool):
        return False
    size: Any = abs(value)
    fits_a_float = size < 1e308 or size == math.inf
    return fits_a_float and parameter.admits(float(value))


def wrong_value(name: str, parameter: Parameter, value: Any, is_input_limit: bool) -> InputError:
    remedy = ""
    if isinstance(value, str):
        remedy = " Write a number, without quotes."
    elif is_input_limit:
        remedy = f" It clips to ± that. {UNEVEN_LIMITS}"
    return InputError(f"{name} must be {parameter.rule}, but is {np.asarray(value, object).tolist()!r}.{remedy}")
