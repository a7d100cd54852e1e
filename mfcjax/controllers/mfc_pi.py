"""Model-following control with a PI controller in the process loop."""

from typing import ClassVar

from mfcjax.controllers.feedback import PI, ModelLoop
from mfcjax.systems.controller import AbstractController, Command, Past
from mfcjax.systems.plant import AbstractModel
from mfcjax.systems.types import Named, Scalar, Scalars, Tree


class MFCPI(AbstractController):
    """u = (−a + y_d⁽ⁿ⁾ + v* + ṽ) / b, with ṽ from a PI controller on y* − y. The state is (ξ*, ∫)."""

    model_loop: ModelLoop
    process_loop: PI

    state_names: ClassVar = ("xi_star", "integral")

    def initial_state(self, model: AbstractModel, estimate: Tree, desired: Scalars) -> Tree:
        xi = model.normal_form(0.0, estimate, len(desired) - 1).xi
        return self.model_loop.initial_state(xi, desired), 0.0

    def __call__(
        self, t: Scalar, state: Tree, model: AbstractModel, estimate: Tree, desired: Scalars
    ) -> tuple[Scalar, Tree]:
        xi_star, integral = state
        xi, a, b = model.normal_form(t, estimate, len(desired) - 1)
        rate = self.model_loop.rate(xi_star, desired)
        v, error = self.process_loop(xi, xi_star, integral)
        return (-a + rate[-1] + v) / b, (rate, error)

    def commanded_rate(
        self, t: Scalar, state: Tree, model: AbstractModel, estimate: Tree, rate: Tree, command: Command
    ) -> Tree:
        shortfall = model.normal_form(t, estimate, len(state[0])).b * command.shortfall
        return self.model_loop.hedged(rate[0], shortfall), self.process_loop.unwound(rate[1], shortfall)

    def advanced(self, past: Past, estimate: Tree | None, command: Command) -> Tree:
        return past.part(0).integrated(), past.part(1).summed()

    def absorbing(self, state: Tree, shift: Scalar) -> Tree:
        xi_star, integral = state
        return xi_star, integral + shift

    def signals(self, t: Scalar, state: Tree, model: AbstractModel, order: int) -> Named:
        return {"y_model": state[0][0]}
