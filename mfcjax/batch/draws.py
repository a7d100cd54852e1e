"""Random parameters. Draw i depends on the seed and on i alone."""

import dataclasses
import threading
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
from jaxtyping import Float

from mfcjax.base.errors import InputError, unknown
from mfcjax.base.tables import plain

SCRAMBLES = 16
"""Draw i belongs to the independently scrambled Sobol sequence i mod 16. Their scatter gives the intervals."""

_MOVING_ENGINES = threading.Lock()  # each Sobol engine has a position

_ARGUMENTS = {
    "uniform": ("low", "high"),
    "log_uniform": ("low", "high"),
    "normal": ("mean", "deviation"),
    "truncated_normal": ("mean", "deviation", "low", "high"),
    "log_normal": ("median", "deviation of the logarithm"),
    "choice": (),
}


def numbers(owner: str, values: Any) -> Float[np.ndarray, " n"]:
    """A list of numbers as an array. Infinities pass."""
    items = plain(values) if hasattr(values, "shape") else values
    is_number = lambda x: isinstance(x, Real) and not isinstance(x, bool)  # noqa: E731
    if not isinstance(items, list | tuple | range) or not all(
        is_number(x) and (abs(x) < 1e308 or abs(x) == np.inf) for x in items
    ):
        raise InputError(f"{owner} must be a list of numbers, without NaN, but is {str(values)[:200]}.")
    return np.array(items, float)


def _broken_rule(kind: str, values: Float[np.ndarray, " n"]) -> str | None:
    """The first thing that a distribution's arguments must do, and do not."""
    labels = _ARGUMENTS[kind]
    given = dict(zip(labels, values, strict=False))
    if len(values) == 0 or (labels and len(values) != len(labels)):
        return f"be [{', '.join(labels) or 'value, …'}]"
    if not np.isfinite(values[:2] if labels else values).all():
        return "be finite"
    if given.get("low", 0) >= given.get("high", 1):
        return "have low under high"
    if any(value <= 0 for label, value in given.items() if "deviation" in label):
        return "have a deviation above 0"
    if kind.startswith("log") and (values <= 0).any():
        return "be above 0"
    return None


@dataclasses.dataclass(frozen=True)
class Distribution:
    kind: str
    arguments: tuple[float, ...]

    @classmethod
    def parse(cls, name: str, spec: Any) -> "Distribution":
        if not isinstance(spec, Mapping) or len(spec) != 1:
            raise InputError(f"{name} needs one distribution, such as {{ uniform = [0.5, 1] }}, but has {spec!r}.")
        ((kind, arguments),) = spec.items()
        if kind not in _ARGUMENTS:
            raise unknown(f"distribution of {name}:", kind, _ARGUMENTS)
        values = numbers(f"The {kind} distribution of {name}", arguments)
        if rule := _broken_rule(kind, values):
            raise InputError(f"The {kind} distribution of {name} must {rule}, but is {values.tolist()}.")
        return cls(kind, tuple(values.tolist()))

    def quantile(self, p: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
        from scipy import special, stats

        match self.kind, self.arguments:
            case "uniform", (low, high):
                return low + (high - low) * p
            case "log_uniform", (low, high):
                return low * (high / low) ** p
            case "normal", (mean, deviation):
                return mean + deviation * special.ndtri(p)
            case "log_normal", (median, deviation):
                return median * np.exp(deviation * special.ndtri(p))
            case "truncated_normal", (mean, deviation, low, high):
                return stats.truncnorm.ppf(p, (low - mean) / deviation, (high - mean) / deviation, mean, deviation)
            case "seed", ():
                return np.floor(p * 2**32)
            case _:
                return np.array(self.arguments)[(p * len(self.arguments)).astype(int)]

    def extent(self) -> tuple[float, float]:
        """Its range; for a normal one, three deviations to either side."""
        if self.kind == "choice":
            return min(self.arguments), max(self.arguments)
        low, high = self.quantile(np.array([0.0, 1.0]))
        tails = self.quantile(np.array([0.001349898, 0.998650102]))
        unbounded_below = self.kind == "log_normal" or np.isinf(low)
        return float(tails[0] if unbounded_below else low), float(tails[1] if np.isinf(high) else high)


@dataclasses.dataclass(frozen=True)
class Joint(Distribution):
    """A column of a table. Those of one table, their `kind`, are drawn a row at a time."""

    @classmethod
    def of(cls, table: str, column: Float[np.ndarray, " rows"]) -> "Joint":
        return cls(table, tuple(column.tolist()))

    def quantile(self, p: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
        return np.quantile(self.arguments, p, method="inverted_cdf")

    def extent(self) -> tuple[float, float]:
        return min(self.arguments), max(self.arguments)

    def in_rows(self, p: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
        return np.array(self.arguments)[(p * len(self.arguments)).astype(int)]


def _read(engine: Any, position: int, count: int) -> Float[np.ndarray, "count dimensions"]:
    """The first point is read alone, or SciPy would warn of this piece's balance as if it were the whole sequence."""
    if engine.num_generated > position:
        engine.reset()
    if engine.num_generated < position:
        engine.fast_forward(position - engine.num_generated)
    if position == 0 and count > 1:
        return np.vstack([engine.random(1), engine.random(count - 1)])
    return engine.random(count)


class UnitCube:
    """Points of the open unit cube by their index. Reading on from where one stopped is cheapest."""

    def __init__(self, dimensions: int, seed: Any, sampler: str) -> None:
        self._dimensions, self._seed, self._engines = dimensions, seed, []
        if sampler == "sobol":
            from scipy.stats import qmc

            self._engines = [qmc.Sobol(dimensions, rng=rng) for rng in np.random.default_rng(seed).spawn(SCRAMBLES)]

    def points(self, start: int, stop: int) -> Float[np.ndarray, "points dimensions"]:
        if not self._engines:
            rng = np.random.Generator(np.random.PCG64(self._seed).advance(start * self._dimensions))
            return np.maximum(rng.random((stop - start, self._dimensions)), 2.0**-54)
        points = np.empty((stop - start, self._dimensions))
        with _MOVING_ENGINES:
            for scramble, engine in enumerate(self._engines):
                first = (scramble - start) % SCRAMBLES
                points[first::SCRAMBLES] = _read(engine, (start + first) // SCRAMBLES, len(points[first::SCRAMBLES]))
        return points + 2.0**-31  # the middle of the generator's cell, so never 0


@dataclasses.dataclass
class Draws:
    """`count` draws of all the parameters. Another `stream` gives fresh ones from the same seed."""

    distributions: dict[str, Distribution]
    count: int
    seed: int
    sampler: str
    noisy: bool = False  # whether each draw gets a sensor noise of its own
    stream: int = 0
    _cube: UnitCube | None = dataclasses.field(default=None, init=False, repr=False)

    def with_noise_drawn(self) -> "Draws":
        """The same, with the sensor noise as one more random parameter, which can be varied apart from the others."""
        if not self.noisy:
            return self
        seeds = {"noise_seed": Distribution("seed", ())}
        return dataclasses.replace(self, distributions=self.distributions | seeds, noisy=False)

    @property
    def factors(self) -> list[str]:
        """What is drawn independently, a dimension each: a parameter, or a table of them."""
        return list(dict.fromkeys(self._factor(name) for name in self.distributions))

    def _factor(self, name: str) -> str:
        distribution = self.distributions[name]
        return distribution.kind if isinstance(distribution, Joint) else name

    def from_unit(self, points: Float[np.ndarray, "points dimensions"]) -> dict[str, np.ndarray]:
        columns = dict(zip(self.factors, points.T, strict=True))
        return {
            name: (d.in_rows if isinstance(d, Joint) else d.quantile)(columns[self._factor(name)])
            for name, d in self.distributions.items()
        }

    def values(self, start: int, stop: int) -> dict[str, np.ndarray]:
        self._cube = self._cube or UnitCube(len(self.factors), [self.seed, self.stream], self.sampler)
        values = self.from_unit(self._cube.points(start, stop))
        if self.noisy:
            first = np.random.SeedSequence([self.seed, self.stream]).generate_state(1).item()
            values["noise_seed"] = (first + np.arange(start, stop, dtype=float)) % 2**32
        return values
