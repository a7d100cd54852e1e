"""A closed loop as a function of named parameters: all that a kernel is made of, and the one way to trace it."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from mfcjax.systems.loop import ClosedLoop, State
from mfcjax.systems.metrics import AbstractMetric
from mfcjax.systems.parameters import Parameter
from mfcjax.systems.types import Named, Scalar


@dataclasses.dataclass(frozen=True, eq=False)
class ParametricLoop:
    """A scenario has one for each controller. A fit has one that replays its logs, and an export one around its C.

    - `name`: tells it from the other loops of a study.
    - `template`: the loop at its defaults. It holds the arrays, which all runs share.
    - `configure`: from the template and some values, the loop with those values, and whether they are in range.
    - `metrics`: all that may be asked for, but the margins.
    - `packaged`: whether all the equations are mfcjax's own, so that they cannot change.
    """

    name: str
    parameters: Mapping[str, Parameter]
    template: ClosedLoop
    configure: Callable[[ClosedLoop, Mapping[str, Any]], tuple[ClosedLoop, Any]]
    metrics: Mapping[str, AbstractMetric]
    packaged: bool

    @property
    def is_sampled(self) -> bool:
        return self.template.unit.sample_time is not None

    def named(self, values: Sequence[Any]) -> dict[str, Any]:
        """From a value for each parameter, in their order."""
        return dict(zip(self.parameters, values, strict=True))

    def at(self, values: Mapping[str, Any]) -> tuple[ClosedLoop, Any]:
        """The loop with these values, which may be traced, and whether they are in range."""
        return self.configure(self.template, values)

    def with_template(self, template: ClosedLoop) -> "ParametricLoop":
        return dataclasses.replace(self, template=template)


class Equations:
    """What a run evaluates, for code that traces a loop to examine it. Each part is traced when it is first read.

    They are those of one smooth piece, at the time `t`. `passed(i)` counts the breakpoints of the i-th source that
    lie before the piece, and `state(start)` gives the state. By default it is the first piece, at the start.
    """

    def __init__(
        self,
        parametric: ParametricLoop,
        values: Mapping[str, Any],
        t: Scalar,
        passed: Callable[[int], Any] = lambda source: jnp.zeros((), int),
        state: Callable[[State], State] = lambda start: start,
    ) -> None:
        self.whole, self.valid = parametric.at(values)
        self.t, self._passed, self._state = t, passed, state

    @functools.cached_property
    def breakpoints(self) -> list[Float[Array, " n"]]:
        return self.whole.breakpoints()

    @functools.cached_property
    def piece(self) -> ClosedLoop:
        return self.whole.piece([self._passed(source) for source in range(len(self.breakpoints))])

    @functools.cached_property
    def start(self) -> State:
        return self.piece.initial_state()

    @functools.cached_property
    def state(self) -> State:
        return self._state(self.start)

    @functools.cached_property
    def rate(self) -> State:
        return self.piece.rate(self.t, self.state)

    @functools.cached_property
    def signals(self) -> Named:
        return self.piece.signals(self.t, self.state)
