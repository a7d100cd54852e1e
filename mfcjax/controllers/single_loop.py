"""Conventional high-gain feedback."""

from mfcjax.controllers.feedback import HighGain
from mfcjax.systems.controller import AbstractController
from mfcjax.systems.plant import AbstractModel
from mfcjax.systems.types import Scalar, Scalars, Tree


class SingleLoop(AbstractController):
    """u = (−a + y_d⁽ⁿ⁾ − k̃ᵀ (ξ − ξ_d)) / b. It has no state."""

    feedback: HighGain

    def initial_state(self, model: AbstractModel, estimate: Tree, desired: Scalars) -> tuple[()]:
        return ()

    def __call__(
        self, t: Scalar, state: Tree, model: AbstractModel, estimate: Tree, desired: Scalars
    ) -> tuple[Scalar, tuple[()]]:
        xi, a, b = model.normal_form(t, estimate, len(desired) - 1)
        return (-a + desired[-1] + self.feedback(xi, desired)) / b, ()
