"""Which numbers of a scenario are parameters, and why the others cannot be varied."""

import contextlib
import dataclasses
import inspect
import math
import numbers
import warnings
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from mfcjax.base.errors import InputError
from mfcjax.base.jax_internals import Tracer, eval_context
from mfcjax.systems.parameters import MOST_ENTRIES, Parameter, Path, Place, among, is_real, name_at, places
from mfcjax.systems.types import Tree


class Catalogue(NamedTuple):
    parameters: dict[str, Parameter]
    settable: dict[str, Parameter]
    """Those of `parameters` that may be varied. The others are held at their defaults."""
    constants: dict[str, str]
    """For each number or array that cannot be varied, the reason and the remedy."""

    @classmethod
    def of(cls, loops: Sequence[Tree]) -> "Catalogue":
        """From a loop for each controller. A parameter that would take only part of its effect is not settable."""
        known: dict[str, Parameter] = {}
        constants, sources, seen = {}, {}, set()
        for loop in loops:
            leaves = places(loop)
            for name, parameter in among(leaves).items():
                earlier = known.get(name, parameter)
                if earlier.by_controller or not np.array_equal(earlier.default, parameter.default, equal_nan=True):
                    parameter = dataclasses.replace(parameter, default=math.nan, by_controller=True)
                known[name] = parameter
            constants |= {place.name: place.obstacle for place in leaves if place.obstacle}
            for path, module in _modules(loop):
                if (path, id(module)) not in seen:
                    seen.add((path, id(module)))
                    constants |= _static_numbers(loop, path, module)
                    sources |= _sources(module, len(path), [p for p in leaves if p.path[: len(path)] == path])
        sources |= {shared: why for name, why in sources.items() if name in known and (shared := known[name].shared)}
        known = _with_bare_names(known)
        return cls(known, {name: p for name, p in known.items() if name not in sources}, constants | sources)

    def refusal(self, name: str) -> InputError | None:
        """The error for varying a constant, or an entry of one."""
        for constant in (name, name.rstrip("0123456789")):
            if constant in self.constants:
                return InputError(f"{name} cannot be varied: {self.constants[constant]}")
        return None


def _with_bare_names(known: dict[str, Parameter]) -> dict[str, Parameter]:
    """With a parameter for each name that sets those of all channels. It has a default if they all have the same."""
    bare: dict[str, Parameter] = {}
    for own in known.values():
        if own.shared and own.shared not in known:
            is_common = own.shared not in bare or bare[own.shared].default == own.default
            default = own.default if is_common else math.nan
            bare[own.shared] = dataclasses.replace(own, default=default, shared=None, follows=None, by_controller=False)
    return known | bare


class Reach(NamedTuple):
    """The parameters that get to one controller's loop: as one of its fields, or through a field that follows them."""

    loop: set[str]
    design: set[str]
    """Those that get to the control law and nothing else, its sample time, and whether it knows the rate limit: what a
    designer chooses. The model is not among them, since a study varies it to see what a wrong belief does.
    """

    @classmethod
    def of(cls, loop: Tree, known: Mapping[str, Parameter], given: Collection[str]) -> "Reach":
        law, rest = set[str](), set[str]()
        for place in places(loop):
            if place.path[0].name == "controller" or place.bare_name in ("sample_time", "actuator.rate_known"):
                law.update(place.entries)
            else:
                rest.update(place.entries)
        law, rest = (names | followed(names, known, given) for names in (law, rest))
        return cls(law | rest, law - rest)


class _RecordingDefaults(Mapping[str, Any]):
    """The parameters' defaults, which note the names that are read."""

    def __init__(self, known: Mapping[str, Parameter]) -> None:
        self._known, self.read = known, set[str]()

    def __getitem__(self, name: str) -> Any:
        self.read.add(name)
        return np.float64(self._known.get(name, Parameter()).default)

    def __iter__(self) -> Iterator[str]:
        return iter(self._known)

    def __len__(self) -> int:
        return len(self._known)


def followed(names: Collection[str], known: Mapping[str, Parameter], given: Collection[str]) -> set[str]:
    """The parameters from which those of `names` that are not given get their values, however indirectly."""
    values, done = _RecordingDefaults(known), set(given)
    while waiting := {*names, *values.read} - done:
        done |= waiting
        for name in waiting & known.keys():
            if (shared := known[name].shared) and shared in given:
                values.read.add(shared)
            elif (follows := known[name].follows) and math.isnan(known[name].default):
                try:
                    with np.errstate(all="ignore"):
                        follows(values, name)
                except Exception:  # the user's code, which may then read anything
                    return set(known)
    return values.read


def _modules(tree: Tree, path: Path = ()) -> Iterator[tuple[Path, eqx.Module]]:
    """Every module within `tree`, however deep."""
    children = jax.tree.leaves_with_path(tree, is_leaf=lambda node: node is not tree and isinstance(node, eqx.Module))
    for inner, child in children:
        if isinstance(child, eqx.Module):
            yield path + inner, child
            yield from _modules(child, path + inner)


def _static_numbers(loop: Tree, path: Path, module: eqx.Module) -> dict[str, str]:
    return {
        name_at(loop, (*path, jax.tree_util.GetAttrKey(field.name))): "its field is static. Remove `static=True`."
        for field in dataclasses.fields(module)
        if field.metadata.get("static")
        and any(isinstance(x, numbers.Real) for x in jax.tree.leaves(getattr(module, field.name)))
        and not type(module).__module__.startswith("mfcjax.")
    }


def _sources(module: eqx.Module, depth: int, leaves: Sequence[Place]) -> dict[str, str]:
    """The parameters from which the module's constructor computes other fields, which would not follow them."""
    kind = type(module)
    has_constructor = hasattr(kind, "__post_init__") or not kind.__dataclass_params__.init  # pyright: ignore
    if not has_constructor or kind.__module__.startswith(("mfcjax.", "equinox.")):
        return {}
    derived = dict(_derived(module))
    return {
        name: f"{kind.__name__} computes `{other}` from it once, when it is built, so `{other}` would not follow. "
        f"Make `{other}` a @property, or compute it in the equations."
        for place in leaves
        if (other := derived.get(place.path[depth:]))
        for name in place.entries
    }


def _derived(module: eqx.Module) -> Iterator[tuple[Path, str]]:
    """The path of a number in the module, and a field that is computed from it.

    They are found by trial: the module is built again with each number among its constructor's arguments changed.
    """
    arguments = _arguments(module)
    original, again = _built(module, arguments), _built(module, arguments)
    if original is None or again is None:
        return
    random = _changed_fields(original, again)
    for where, _ in jax.tree.leaves_with_path(arguments):
        for value, trial in _trials(module, arguments, where):
            changed = [name for name in _changed_fields(original, trial) if name not in random]
            for path, leaf in jax.tree.leaves_with_path(trial):
                # The argument is kept under its own name, perhaps converted, or as it is under another.
                is_namesake = (path[0].name, *path[1:]) == (where[0].key, *where[1:])
                is_copy = is_real(leaf) and not isinstance(leaf, Tracer) and np.array_equal(leaf, value)
                if path[0].name in changed and (is_namesake or is_copy):
                    yield from ((path, name) for name in changed if name != path[0].name)


def _arguments(module: eqx.Module) -> dict[str, Any]:
    """Arguments that build the module again. One that it does not keep by name gets its default, or 1."""
    fields = {field.name for field in dataclasses.fields(module)}
    arguments = {}
    for name, argument in list(inspect.signature(type(module).__init__).parameters.items())[1:]:
        if argument.kind not in (argument.VAR_POSITIONAL, argument.VAR_KEYWORD):
            default = 1.0 if argument.default is argument.empty else argument.default
            arguments[name] = getattr(module, name) if name in fields else default
    return arguments


def _trials(module: eqx.Module, arguments: dict[str, Any], where: Path) -> Iterator[tuple[Any, eqx.Module]]:
    """Other values for the number or small array at `where`, each with the module that it gives."""
    before = dict(jax.tree.leaves_with_path(arguments))[where]
    if not is_real(before) or isinstance(before, Tracer) or np.size(before) > MOST_ENTRIES:
        return
    before = np.asarray(before, float)
    for factor in (1.01, 0.99, 10.3, 0.097):  # the constructor may refuse some, or compare them with a threshold
        value = np.where(np.isfinite(before) & (before != 0), before * factor, factor)[()]
        if (trial := _built(module, jax.tree.map_with_path({where: value}.get, arguments))) is not None:
            yield value, trial


def _built(module: eqx.Module, arguments: dict[str, Any]) -> eqx.Module | None:
    with contextlib.suppress(Exception), eval_context(), warnings.catch_warnings(action="ignore"):  # the user's code
        return type(module)(**arguments)
    return None


def _changed_fields(first: eqx.Module, second: eqx.Module) -> list[str]:
    names = (field.name for field in dataclasses.fields(first))
    return [name for name in names if _differ(getattr(first, name), getattr(second, name))]


def _differ(first: Any, second: Any) -> bool:
    a, b = list(_numbers(first)), list(_numbers(second))
    return len(a) != len(b) or not all(np.array_equal(x, y, equal_nan=True) for x, y in zip(a, b, strict=True))


def _numbers(value: Any, depth: int = 2) -> Iterator[np.ndarray]:
    """The numbers in a field, also those that a function or another object has taken in."""
    for leaf in jax.tree.leaves(value):
        if isinstance(leaf, Tracer):
            continue
        if isinstance(leaf, numbers.Number | np.bool_ | np.ndarray | jax.Array):
            if np.asarray(leaf).dtype.kind in "biufc":
                yield np.asarray(leaf)
        elif depth and inspect.isfunction(leaf):
            with contextlib.suppress(ValueError):  # a cell may be empty
                captured = [cell.cell_contents for cell in leaf.__closure__ or ()]
                yield from _numbers([captured, leaf.__defaults__], depth - 1)
        elif depth and not isinstance(leaf, type) and not inspect.ismodule(leaf):
            held = [getattr(leaf, name, None) for name in ("args", "keywords", "__dict__")]
            yield from _numbers(held, depth - 1)
