"""Parameters by name: every float field of a module can be set, swept, sampled and tuned."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from mfcjax.systems.types import Tree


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

    def admits(self, value: Any) -> Any:
        """Whether `value` is in the physical range; elementwise, and traceable."""
        inside = (value > self.above) & (value >= self.at_least) & (value <= self.at_most)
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


def _describe(tree: Tree, path: tuple[Any, ...], leaf: Any) -> tuple[str, Parameter] | None:
    """The name and description of the leaf at `path`, if it is a parameter."""
    name, spec, annotation, node = "", Parameter(), "", tree
    for key in path:
        if isinstance(key, jax.tree_util.GetAttrKey):
            if dataclasses.is_dataclass(node):
                field = next(f for f in dataclasses.fields(node) if f.name == key.name)
                spec, annotation = field.metadata.get("parameter", Parameter()), str(field.type)
            name, node = spec.name or f"{name}.{key.name}", getattr(node, key.name)
        elif isinstance(key, jax.tree_util.SequenceKey):
            name, node = f"{name}{key.idx + 1}", node[key.idx]
        else:
            name, node = f"{name}.{key.key}", node[key.key]
    meant_as_float = type(leaf) is int and ("float" in annotation.lower() or spec != Parameter())
    if not (isinstance(leaf, float) or meant_as_float):
        return None
    return name.lstrip("."), dataclasses.replace(spec, default=math.nan if spec.follows else float(leaf))


def find(tree: Tree) -> dict[str, Parameter]:
    """The parameters of a tree of modules. Python floats are parameters; arrays are data."""
    found = (_describe(tree, path, leaf) for path, leaf in jax.tree.leaves_with_path(tree))
    return dict(entry for entry in found if entry)


def complete(known: Mapping[str, Parameter], given: Mapping[str, Any]) -> tuple[dict[str, Any], Any]:
    """A value for every parameter, and whether all are in range. NaN stands for "not given"."""
    values = {name: jnp.asarray(given.get(name, p.default), float) for name, p in known.items()}
    valid = jnp.array(True)
    for name, p in known.items():
        missing = jnp.isnan(values[name]) & math.isnan(p.default)
        valid &= missing | p.admits(values[name])
        if p.follows:
            values[name] = jnp.where(missing, p.follows(values, name), values[name])
    return values, valid


def assign(tree: Tree, values: Mapping[str, Any]) -> Tree:
    """`tree` with each parameter replaced by its entry in `values`."""

    def replace(path: tuple[Any, ...], leaf: Any) -> Any:
        entry = _describe(tree, path, leaf)
        return values[entry[0]] if entry else leaf

    return jax.tree.map_with_path(replace, tree)
