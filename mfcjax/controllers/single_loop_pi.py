"""A PI controller around the feedback linearisation."""

from typing import ClassVar

from mfcjax.controllers.feedback import PI
from mfcjax.systems.controller import AbstractController, Command, Past
from mfcjax.systems.plant import AbstractModel
from mfcjax.systems.types import Scalar, Scalars, Tree


class SingleLoopPI(AbstractController):
    """u = (−a + y_d⁽ⁿ⁾ + v) / b, with v from a PI controller on y_d − y. The state is the integral."""

    feedback: PI

    state_names: ClassVar = "integral"

    def initial_state(self, model: AbstractModel, estimate: Tree, desired: Scalars) -> Scalar:
        return 0.0

    def __call__(
        self, t: Scalar, state: Scalar, model: AbstractModel, estimate: Tree, desired: Scalars
    ) -> tuple[Scalar, Scalar]:
        xi, a, b = model.normal_form(t, estimate, len(desired) - 1)
        v, error = self.feedback(xi, desired, state)
        return (-a + desired[-1] + v) / b, error

    def commanded_rate(
        self, t: Scalar, state: Scalar, model: AbstractModel, estimate: Tree, rate: Scalar, command: Command
    ) -> Scalar:
        return self.feedback.unwound(rate, model.normal_form(t, estimate, len(self.feedback.a)).b * command.shortfall)

    def advanced(self, past: Past, estimate: Tree | None, command: Command) -> Scalar:
        return past.summed()

    def absorbing(self, state: Scalar, shift: Scalar) -> Scalar:
        return state + shift
