"""Model-following control in its classical form."""

from typing import ClassVar

import jax

from mfcjax.controllers.feedback import HighGain, hedge_field, model_gain, state_feedback
from mfcjax.systems.controller import AbstractController, Command
from mfcjax.systems.plant import AbstractModel
from mfcjax.systems.types import Named, Scalar, Scalars, Tree


class NonlinearMFC(AbstractController):
    """u = u* + ũ, with a copy of the nonlinear model in the model loop. From the same start, `MFC` has the same input.

        u* = (−a* + y_d⁽ⁿ⁾ − kᵀ (ξ* − ξ_d)) / b*
        ũ  = (−ã − k̃ᵀ (ξ − ξ*)) / b,    ã = a − a* + (b − b*) u*

    The state is the copy's, and starts at the estimate of the plant's.
    """

    process_loop: HighGain
    k: Scalars = model_gain()
    hedge: Scalar | None = hedge_field()

    state_names: ClassVar = "x_star"

    def initial_state(self, model: AbstractModel, estimate: Tree, desired: Scalars) -> Tree:
        return estimate

    def __call__(
        self, t: Scalar, state: Tree, model: AbstractModel, estimate: Tree, desired: Scalars
    ) -> tuple[Scalar, Tree]:
        xi, a, b = model.normal_form(t, estimate, len(self.k))
        xi_star, a_star, b_star = model.normal_form(t, state, len(self.k))
        u_star = (-a_star + desired[-1] + state_feedback(self.k, xi_star, desired)) / b_star
        a_tilde = a - a_star + (b - b_star) * u_star
        u_tilde = (-a_tilde + self.process_loop(xi, xi_star)) / b
        return u_star + u_tilde, model.nominal_rate(t, state, u_star)

    def commanded_rate(
        self, t: Scalar, state: Tree, model: AbstractModel, estimate: Tree, rate: Tree, command: Command
    ) -> Tree:
        """The hedge adds to the copy's input, so that its y⁽ⁿ⁾ gains hedge · b (c − u)."""
        if self.hedge is None:
            return rate
        b, b_star = (model.normal_form(t, x, len(self.k)).b for x in (estimate, state))
        held_back, free = (model.nominal_rate(t, state, u) for u in (self.hedge * b / b_star * command.shortfall, 0.0))
        return jax.tree.map(lambda own, with_it, without: own + (with_it - without), rate, held_back, free)

    def signals(self, t: Scalar, state: Tree, model: AbstractModel, order: int) -> Named:
        return {"y_model": model.normal_form(t, state, order).xi[0]}
