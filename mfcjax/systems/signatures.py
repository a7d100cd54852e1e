"""A user's methods: whether they take the time, whether they can be called, and whether a name is misspelt."""

import difflib
import functools
import inspect
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from mfcjax.base.errors import InputError
from mfcjax.systems.parameters import is_real
from mfcjax.systems.types import Scalar

MAY_TAKE_TIME = ("f", "g", "h", "a", "b", "q")
_BY_KEYWORD = ("disturbance",)
_UNCHECKED = ("perturbation_bound",)  # only a guarantee calls it


@functools.lru_cache(maxsize=256)
def _arguments(function: Callable[..., Any]) -> tuple[str, ...]:
    return tuple(inspect.signature(function).parameters)


def takes_time(part: Any, method: str) -> bool:
    function = getattr(type(part), method, None)
    return callable(function) and method not in part.__dataclass_fields__ and "t" in _arguments(function)


def takes_input(part: Any) -> bool:
    """Whether its `f` is an f(x, u). In an f(u), that is the name of the state."""
    function = getattr(type(part), "f", None)
    return callable(function) and "u" in [name for name in _arguments(function) if name not in ("self", "t")][1:]


def called(part: Any, method: str, *args: Any, t: Scalar) -> Any:
    """`part.method(*args)`, with the time too if the method has an argument `t`, wherever that stands."""
    bound = getattr(part, method)
    if not takes_time(part, method):
        return bound(*args)
    place = [name for name in _arguments(getattr(type(part), method)) if name != "self"].index("t")
    return bound(*args, t=t) if place >= len(args) else bound(*args[:place], t, *args[place:])


def check_signatures(part: Any) -> None:
    """Refuse a method of the user's that cannot be called as ours of the same name is."""
    if fault := next(_signature_faults(part), None):
        raise InputError(fault)


def _signature_faults(part: Any) -> Iterator[str]:
    ours = [base for base in type(part).__mro__ if base.__module__.startswith("mfcjax.")]
    for name in sorted({name for base in ours for name in vars(base)} - {*_UNCHECKED}):
        original = next(getattr(base, name) for base in ours if name in vars(base))
        own = getattr(type(part), name)
        is_public = name == "__call__" or not name.startswith("_")
        if is_public and inspect.isfunction(original) and callable(own) and own is not original:
            wanted = _arguments(original)[1:]
            if name == "f" and takes_input(part):
                wanted = (*wanted, "u")
            if not _accepts(part, name, wanted):
                yield _signature_fault(part, name, wanted)


def _accepts(part: Any, name: str, wanted: tuple[str, ...]) -> bool:
    signature = inspect.signature(getattr(type(part), name))
    instance = [] if isinstance(inspect.getattr_static(part, name), staticmethod | classmethod) else ["self"]
    if name in _BY_KEYWORD:
        return _binds(signature, instance, wanted)
    if name in MAY_TAKE_TIME and "t" in signature.parameters:
        return _binds(signature, [*instance, *wanted, "t"]) or _binds(signature, [*instance, *wanted], ["t"])
    return _binds(signature, [*instance, *wanted])


def _signature_fault(part: Any, name: str, wanted: tuple[str, ...]) -> str:
    taken = inspect.signature(getattr(type(part), name)).parameters
    usual = ", ".join(["self", *wanted])
    choices = f"({usual}) or ({usual}, t)" if name in MAY_TAKE_TIME else f"({usual})"
    fault = f"{type(part).__name__}.{name} takes ({', '.join(taken)}), but must take {choices}."
    if "u" in taken and name in MAY_TAKE_TIME and "u" not in wanted:
        return f"{fault} The input u is no argument: give what multiplies it as `g`, or as `b` in normal form."
    return fault


def _binds(signature: inspect.Signature, positional: Sequence[str], keywords: Sequence[str] = ()) -> bool:
    try:
        signature.bind(*positional, **dict.fromkeys(keywords))
    except TypeError:
        return False
    return True


def misspellings(part: Any) -> list[str]:
    """Warnings of methods that look like an optional one of ours, and so would be ignored in silence.

    A parameter is none, and neither is a name that the user's own methods use.
    """
    own = [base for base in type(part).__mro__ if not base.__module__.startswith(("mfcjax.", "equinox", "builtins"))]
    defined = {name: value for base in own[::-1] for name, value in vars(base).items()}
    ours = {name for base in type(part).__mro__ if base not in own for name in vars(base) if not name.startswith("_")}
    used = {name for value in defined.values() for name in _names_used(value)}
    parameters = {name for name in part.__dataclass_fields__ if is_real(getattr(part, name, None))}
    return [
        f"{type(part).__name__}.{name} is never called by mfcjax. Did you mean `{meant}`?"
        for name in sorted(defined.keys() - ours - used - parameters)
        if not name.startswith("_")
        for meant in difflib.get_close_matches(name, ours - defined.keys(), n=1, cutoff=0.87)
    ]


def _names_used(member: Any) -> set[str]:
    """The attributes and globals that a method or a property reads."""
    code = getattr(inspect.unwrap(getattr(member, "fget", member)), "__code__", member)
    if not inspect.iscode(code):
        return set()
    return {*code.co_names}.union(*map(_names_used, code.co_consts))
