"""Model-following control in its efficient form."""

from typing import ClassVar

import jax.numpy as jnp

from mfcjax.controllers.feedback import HighGain, ModelLoop
from mfcjax.systems.controller import AbstractController, Command
from mfcjax.systems.plant import AbstractModel
from mfcjax.systems.types import Named, Scalar, Scalars, Tree


class MFC(AbstractController):
    """u = (−a + y_d⁽ⁿ⁾ + v* + ṽ) / b, with v* = −kᵀ (ξ* − ξ_d) and ṽ = −k̃ᵀ (ξ − ξ*).

    The state is ξ*. The high gain acts on ξ − ξ* alone, which starts at zero.
    """

    model_loop: ModelLoop
    process_loop: HighGain

    state_names: ClassVar = "xi_star"

    def initial_state(self, model: AbstractModel, estimate: Tree, desired: Scalars) -> Scalars:
        return self.model_loop.initial_state(model.normal_form(0.0, estimate, len(desired) - 1).xi, desired)

    def __call__(
        self, t: Scalar, state: Scalars, model: AbstractModel, estimate: Tree, desired: Scalars
    ) -> tuple[Scalar, Scalars]:
        xi, a, b = model.normal_form(t, estimate, len(desired) - 1)
        rate = self.model_loop.rate(state, desired)
        return (-a + rate[-1] + self.process_loop(xi, state)) / b, rate

    def commanded_rate(
        self, t: Scalar, state: Scalars, model: AbstractModel, estimate: Tree, rate: Scalars, command: Command
    ) -> Scalars:
        if self.model_loop.hedge is None:
            return rate
        return self.model_loop.hedged(rate, model.normal_form(t, estimate, len(state)).b * command.shortfall)

    def absorbing(self, state: Scalars, shift: Scalar) -> Scalars:
        """y* acts on u through both loops, with opposite signs. Where they nearly cancel, it would have to go far."""
        is_high_gain = self.process_loop.scaled()[0] >= 2 * self.model_loop.k[0]
        return (state[0] + jnp.where(is_high_gain, shift, 0.0), *state[1:])

    def signals(self, t: Scalar, state: Scalars, model: AbstractModel, order: int) -> Named:
        return {"y_model": state[0]}
