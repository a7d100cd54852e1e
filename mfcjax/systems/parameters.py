"""Parameters by name: every float field of a module can be set, swept, sampled and tuned."""

import collections
import dataclasses
import decimal
import math
import numbers
import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from mfcjax.base.errors import InputError
from mfcjax.base.jax_internals import Tracer
from mfcjax.systems.channels import ChannelKey, channels_on, prefixed
from mfcjax.systems.types import Tree

MOST_ENTRIES = 64
"""The entries of an array up to this size are parameters. A longer one is a table, which all runs share."""

_MOST_PER_PART = 256  # a plant with more entries than this in its small arrays holds a network, or the like

Path = tuple[Any, ...]


@dataclasses.dataclass(frozen=True)
class Parameter:
    """What is known of a parameter apart from its place."""

    default: float = math.nan
    name: str | None = None
    unit: str = ""
    above: float = -math.inf
    at_least: float = -math.inf
    at_most: float = math.inf
    whole: bool = False
    follows: Callable[[Mapping[str, Any], str], Any] | None = None
    by_controller: bool = False  # the controllers differ in it, and each keeps its own value unless it is given
    optional: bool = False  # its field is `None` until it is given
    shared: str | None = None  # the bare name of a channel's parameter, which sets it unless it is given itself

    def admits(self, value: Any) -> Any:
        """Whether `value` is in the physical range; elementwise, and traceable."""
        inside = (value > self.above) & (value >= self.at_least) & (value <= self.at_most)
        if self.default == -math.inf:
            inside |= value == -math.inf
        if not math.isinf(self.default):
            inside &= abs(value) < math.inf
        return inside & (value % 1 == 0) if self.whole else inside

    @property
    def rule(self) -> str:
        limits = {"above": self.above, "at least": self.at_least, "at most": self.at_most}
        range_ = " and ".join(f"{word} {x:g}" for word, x in limits.items() if math.isfinite(x))
        return f"a {'whole' if self.whole else 'finite'} number {range_}".strip()


def parameter(
    default: Any = dataclasses.MISSING,
    *,
    name: str | None = None,
    unit: str = "",
    above: float = -math.inf,
    at_least: float = -math.inf,
    at_most: float = math.inf,
    whole: bool = False,
    follows: Callable[[Mapping[str, Any], str], Any] | None = None,
    kw_only: bool = False,
) -> Any:
    """Declare a field's unit and physical range. A plain `float` field is a parameter too.

    `name` replaces the usual `plant.FIELD`; fields with the same `name` share one value.
    `follows(values, name)` computes the value from the other parameters whenever it is not given.
    """
    spec = Parameter(math.nan, name, unit, above, at_least, at_most, whole, follows)
    return eqx.field(default=default, kw_only=kw_only, metadata={"parameter": spec})


def optional(default: float, *, name: str | None = None, **unit_and_range: Any) -> Any:
    """A parameter whose field is `None`, and so costs nothing, until `switched_on` gives it the `default`."""
    return eqx.field(default=None, metadata={"parameter": Parameter(default, name, optional=True, **unit_and_range)})


def data(ndim: int = 1, **options: Any) -> Any:
    """An `eqx.field` whose arrays of `ndim` or more dimensions are never parameters, however small they are."""
    return eqx.field(metadata={"data_from": ndim}, **options)


class Place(NamedTuple):
    """A number or an array in a tree of modules."""

    path: Path
    leaf: Any
    name: str
    field: dataclasses.Field[Any] | None
    obstacle: str
    """Why it is no parameter, with the remedy. Empty if it is one."""

    @property
    def channels(self) -> list[str]:
        """The names that stand in front of its own."""
        return channels_on(self.path)

    @property
    def bare_name(self) -> str:
        return self.name.split(".", len(self.channels))[-1]

    @property
    def spec(self) -> Parameter:
        return self.field.metadata.get("parameter", Parameter()) if self.field else Parameter()

    @property
    def entries(self) -> list[str]:
        """Its parameters. Those of an array are named like those of a list: `c1`, `A12`."""
        indices = () if self.obstacle else np.ndindex(np.shape(self.leaf))
        return [self.name + "".join(str(i + 1) for i in index) for index in indices]


def _name_and_field(tree: Tree, path: Path) -> tuple[str, dataclasses.Field[Any] | None]:
    """The name of what lies at `path`, and the innermost field that holds it."""
    name, field, node = "", None, tree
    for key in path:
        if isinstance(key, jax.tree_util.GetAttrKey):
            if dataclasses.is_dataclass(node):
                field = next(f for f in dataclasses.fields(node) if f.name == key.name)
            own = field.metadata.get("parameter", Parameter()).name if field else None
            name = own if own and dataclasses.is_dataclass(node) else f"{name}.{key.name}"
            node = getattr(node, key.name, None)
        elif isinstance(key, ChannelKey):
            node = node[node.names.index(key.channel)] if node else None
        elif isinstance(key, jax.tree_util.SequenceKey):
            name, node = f"{name}{key.idx + 1}", node[key.idx] if isinstance(node, list | tuple) else None
        else:
            name, node = f"{name}.{key.key}", node[key.key] if isinstance(node, Mapping) else None
    return prefixed(".".join(channels_on(path)), name.lstrip(".")), field


def name_at(tree: Tree, path: Path) -> str:
    return _name_and_field(tree, path)[0]


def switched_on(tree: Tree, is_wanted: Callable[[str], bool]) -> Tree:
    """`tree` with the optional parameters that are wanted at their defaults."""

    def switch(path: Path, leaf: Any) -> Any:
        if leaf is not None:
            return leaf
        name, field = _name_and_field(tree, path)
        spec = Place(path, leaf, name, field, "").spec
        return spec.default if spec.optional and is_wanted(name) else None

    return jax.tree.map_with_path(switch, tree, is_leaf=lambda node: node is None)


def _kind(leaf: Any) -> type | None:
    """`float` or `int` for real numbers and arrays of them. Tracing does not change it."""
    if eqx.is_array(leaf):
        kinds = {jnp.floating: float, jnp.integer: int}
        return next((kind for dtype, kind in kinds.items() if jnp.issubdtype(leaf.dtype, dtype)), None)
    if isinstance(leaf, bool) or not isinstance(leaf, numbers.Real | decimal.Decimal):
        return None
    return int if isinstance(leaf, int) else float


def is_real(leaf: Any) -> bool:
    """Whether it is a real number, or an array of them."""
    return _kind(leaf) is not None


def _obstacle(leaf: Any, field: dataclasses.Field[Any] | None) -> str:
    metadata, annotation = (field.metadata, str(field.type).lower()) if field else ({}, "")
    if np.ndim(leaf) >= metadata.get("data_from", math.inf):
        return "it is data. The times and values of a Schedule or a SetPoint are parameters if you give them as lists."
    if np.size(leaf) > MOST_ENTRIES:
        return f"an array of more than {MOST_ENTRIES} entries is data. Scale or shift it by a float field."
    if _kind(leaf) is int and not ("parameter" in metadata or "float" in annotation or "scalar" in annotation):
        return "an integer may be a count or an index. Write it with a decimal point, or declare the field as float."
    return ""


def places(tree: Tree) -> list[Place]:
    """All the numbers and arrays of a tree. Only types and shapes count, so a traced tree gives the same."""
    found = []
    for path, leaf in jax.tree.leaves_with_path(tree):
        if is_real(leaf):
            name, field = _name_and_field(tree, path)
            found.append(Place(path, leaf, name, field, _obstacle(leaf, field)))
    return _without_clashes(_without_large_parts(found))


def _without_large_parts(found: list[Place]) -> list[Place]:
    entries = collections.Counter(place.path[0] for place in found if np.ndim(place.leaf) for _ in place.entries)
    why = f"arrays that hold over {_MOST_PER_PART} entries together are data. Scale or shift them by a float field."
    return [
        place._replace(obstacle=why) if np.ndim(place.leaf) and entries[place.path[0]] > _MOST_PER_PART else place
        for place in found
    ]


def _without_clashes(found: list[Place]) -> list[Place]:
    """The first entry of `c` and a field `c1` have one name by accident. Arrays give way first."""
    clash = "another field, or an entry of one, has the same name. Rename one of them."
    for dimensions in (1, 0):
        uses = collections.Counter(name for place in found for name in place.entries)
        found = [
            place._replace(obstacle=clash)
            if np.ndim(place.leaf) >= dimensions and not place.spec.name and any(uses[n] > 1 for n in place.entries)
            else place
            for place in found
        ]
    return found


def in_float64(tree: Tree) -> Tree:
    """`tree` with its fractions, decimals and NumPy floats of other widths as float64, which JAX computes with."""

    def convert(leaf: Any) -> Any:
        if _kind(leaf) is not float or isinstance(leaf, float | jax.Array):
            return leaf
        return np.asarray(leaf, float) if isinstance(leaf, np.ndarray) else np.float64(leaf)

    leaves, structure = jax.tree.flatten(tree)
    converted = [convert(leaf) for leaf in leaves]
    return tree if all(a is b for a, b in zip(leaves, converted, strict=True)) else structure.unflatten(converted)


def find(tree: Tree) -> dict[str, Parameter]:
    """The parameters of a tree of modules. A field that is traced has no default, and so is none."""
    return among(places(tree))


def among(leaves: list[Place]) -> dict[str, Parameter]:
    found: dict[str, Parameter] = {}
    for place in leaves:
        if place.obstacle or isinstance(place.leaf, Tracer):
            continue
        for name, value in zip(place.entries, np.asarray(place.leaf, float).ravel().tolist(), strict=True):
            declared = place.field.default if place.field else None
            is_placeholder = place.spec.follows and isinstance(declared, numbers.Real) and value == declared
            default = math.nan if is_placeholder else value
            if name in found:
                default = _one_value(name, found[name].default, default)
            shared = name.partition(".")[2] if len(place.channels) == 1 else None
            found[name] = dataclasses.replace(place.spec, default=default, shared=shared)
    return found


def _one_value(name: str, first: float, second: float) -> float:
    """The one value of two fields that share a name. One that is NaN or infinite was left open."""
    if math.isfinite(first) and math.isfinite(second) and first != second:
        raise InputError(
            f"The fields named {name} share one value, but hold {first:g} and {second:g}. Give them the same, or "
            "remove `name=` from their declaration so that each has its own."
        )
    return first if math.isfinite(first) else second


def complete(
    known: Mapping[str, Parameter], given: Mapping[str, Any], tree: Tree, xp: Any = jnp
) -> tuple[dict[str, Any], Any]:
    """A value for every parameter of `tree`, and whether all are in range. NaN stands for "not given".

    `xp` may be NumPy if nothing is traced.
    """
    values = {name: xp.asarray(given.get(name, p.default), float) for name, p in known.items()}
    for name, p in known.items():
        if p.shared:
            is_left = name not in given and p.shared in given
            values[name] = xp.where(is_left | xp.isnan(values[name]), values[p.shared], values[name])
            if math.isnan(known[p.shared].default):  # the channels' defaults differ, so the bare name has none
                values[name] = xp.where(xp.isnan(values[name]), p.default, values[name])
    own = places(tree)
    for place in own:
        for i, name in enumerate(place.entries):
            if name in known and known[name].by_controller:
                values[name] = xp.where(xp.isnan(values[name]), xp.ravel(place.leaf)[i], values[name])
    used = {name for place in own for name in place.entries}
    used |= set(map(process_gain, used))  # the model loop's gain follows k, under any law
    checked = [name for name in known if name in used]
    valid = _all_admitted([known[name] for name in checked], xp.stack([values[name] for name in checked]), xp)
    for name, p in known.items():
        if p.follows and math.isnan(p.default):
            values[name] = xp.where(xp.isnan(values[name]), p.follows(values, name), values[name])
    return values, valid


def process_gain(name: str) -> str:
    """The name of the gain that one of the model loop's follows: `elbow.k1` for `elbow.mcl_k1`."""
    return re.sub(r"\bmcl_(?=k\d+$)", "", name)


def _all_admitted(known: list[Parameter], values: Any, xp: Any) -> Any:
    """`Parameter.admits` for all at once, which is traced a hundred times sooner. A default of NaN may stay."""
    default, above, at_least, at_most = np.array([(p.default, p.above, p.at_least, p.at_most) for p in known], float).T
    may_be_fractional = np.array([not p.whole for p in known])
    inside = (values > above) & (values >= at_least) & (values <= at_most)
    inside &= (np.isinf(default) | (abs(values) < math.inf)) & (may_be_fractional | (values == xp.floor(values)))
    return xp.all(inside | (np.isnan(default) & xp.isnan(values)) | (np.isneginf(default) & (values == default)))


def assign(tree: Tree, values: Mapping[str, Any]) -> Tree:
    """`tree` with each parameter that `values` names replaced."""
    replacements = {}
    for place in places(tree):
        if place.entries and all(name in values for name in place.entries):
            entries = [values[name] for name in place.entries]
            xp = jnp if any(isinstance(entry, jax.Array) for entry in entries) else np
            shape = np.shape(place.leaf)
            replacements[place.path] = xp.stack(entries).reshape(shape) if shape else entries[0]
    return jax.tree.map_with_path(replacements.get, tree)
