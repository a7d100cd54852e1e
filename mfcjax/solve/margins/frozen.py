"""The loop at one moment of a run, linearised and broken at the plant's inputs. Its limits and noise are left out."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from mfcjax.compiler.analyse import dependence
from mfcjax.compiler.derivative import derivatives
from mfcjax.solve.linear import Matrix, Vector, sparsity
from mfcjax.solve.smooth import OperatingPoint
from mfcjax.solve.stability.linearise import Vectors, as_linear_loop, broken_continuous_loop, broken_sampled_loop
from mfcjax.solve.stability.poles import LinearLoop
from mfcjax.systems.loop import ClosedLoop
from mfcjax.systems.references import AbstractReference
from mfcjax.systems.singular import traced_once
from mfcjax.systems.types import Named, Scalar, Scalars

Passed = list[Int[Array, ""]]
"""How many of each source's breakpoints lie behind."""


class _FrozenReference(AbstractReference):
    values: Scalars

    def derivatives(self, t: Scalar, state: Named, measured: Named, order: int) -> Scalars:
        return self.values


class FrozenLoops:
    """Those of one run. They differ only in some entries of their Jacobian, so these `entries` stand for a loop.

    `pattern` is a `LinearLoop` of truth values: whether each entry can be other than zero.
    """

    def __init__(self, loop: ClosedLoop, passed: Passed, start: OperatingPoint) -> None:
        self._loop, self._is_sampled = loop, loop.unit.sample_time is not None
        self.inputs, variables = loop.inputs, self._inputs(start)
        self._states = len(self._vectors(start).vector(start.state))
        self._equations = traced_once(self._broken_loop, variables, passed, start)
        nonzero = sparsity(lambda x: self._equations(x, passed, start), variables)
        self.pattern = as_linear_loop(loop, nonzero, self._states)

        reads = dependence(self._jacobian, passed, start).outputs
        self._varying = np.flatnonzero([bits != 0 for bits in reads])
        self._at_start = self._jacobian(passed, start)
        self.entries_at_start = self._at_start.ravel()[self._varying]

    @property
    def can_vary(self) -> bool:
        return len(self._varying) > 0

    def entries(self, passed: Passed, point: OperatingPoint) -> Vector:
        return self._jacobian(passed, point).ravel()[self._varying]

    def linear_loop(self, entries: Vector) -> LinearLoop:
        size = self._at_start.size
        places = np.arange(size)
        places[self._varying] = size + np.arange(len(entries))
        jacobian = jnp.concatenate([self._at_start.ravel(), entries])[places].reshape(self._at_start.shape)
        return as_linear_loop(self._loop, jacobian, self._states)

    def _vectors(self, point: OperatingPoint) -> Vectors:
        return Vectors(point.state, {} if self._is_sampled else self._loop.model.integrates)

    def _inputs(self, point: OperatingPoint) -> Vector:
        """The state, the command that arrives and, under sampling, the state at the next sample. That is frozen too."""
        x, arriving = self._vectors(point).vector(point.state), jnp.stack(point.arriving)
        return jnp.concatenate([x, arriving, x] if self._is_sampled else [x, arriving])

    def _broken_loop(self, inputs: Vector, passed: Passed, point: OperatingPoint) -> Vector:
        piece = self._loop.piece(passed).without_rate_limits()
        loop = dataclasses.replace(piece, reference=piece.reference.of(map(_FrozenReference, point.references)))
        if self._is_sampled:
            return broken_sampled_loop(loop, point.t, point.state, inputs, is_limited=False)
        x, arriving = inputs[: self._states], inputs[self._states :]
        return jnp.concatenate(broken_continuous_loop(loop, point.t, self._vectors(point), x, arriving, False))

    def _jacobian(self, passed: Passed, point: OperatingPoint) -> Matrix:
        inputs: Any = self._inputs(point)
        return derivatives(lambda x: self._equations(x, passed, point), (inputs,), (np.eye(len(inputs)),))[1].T
