"""The closed loop: a plant, a controller with its model, and a reference, wired together."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from mfcjax.systems.control_unit import ControlUnit, Held
from mfcjax.systems.controller import AbstractController
from mfcjax.systems.parameters import parameter
from mfcjax.systems.piecewise import AbstractPiecewise
from mfcjax.systems.plant import AbstractModel, AbstractPlant
from mfcjax.systems.references import AbstractReference
from mfcjax.systems.types import Named, Scalar, Scalars, Tree


class State(NamedTuple):
    plant: Named
    observer: Named
    controller: Tree
    reference: Named


def count_up_to(ascending: Float[Array, " n"], t: Scalar) -> Int[Array, ""]:
    if len(ascending) < 16:
        return jnp.sum(ascending <= t)
    return jnp.searchsorted(ascending, t, side="right").astype(int)


def _is_piecewise(node: Any) -> bool:
    return isinstance(node, AbstractPiecewise)


class ClosedLoop(eqx.Module):
    """The equations of one run. `held` is `None` unless the controller is sampled."""

    plant: AbstractPlant
    model: AbstractModel
    reference: AbstractReference
    controller: AbstractController
    order: int = eqx.field(static=True)
    t_end: Scalar = parameter(unit="s", above=0)
    settle_time: Scalar = parameter(unit="s", at_least=0)
    unit: ControlUnit = ControlUnit()
    settling_band: Scalar = parameter(0.02, above=0, at_most=1)

    def initial_state(self, plant: Named | None = None) -> State:
        """The state in which the loop starts, around the plant's own initial state or the one given."""
        plant = plant or self.plant.initial_state()
        measured = self.measured(0.0, plant)
        observer, reference = self.model.initial_observer(measured), self.reference.initial_state(measured)
        estimate, desired = self.model.estimate(measured, observer), self.desired(0.0, reference, measured)
        state = State(plant, observer, self.controller.initial_state(self.model, estimate, desired), reference)
        return jax.tree.map(lambda x: jnp.asarray(x, float), state)

    def measured(self, t: Scalar, plant: Named) -> Named:
        return self.unit.biased(self.plant.measure(t, plant))

    def desired(self, t: Scalar, reference: Named, measured: Named) -> Scalars:
        """(y_d, …, y_d⁽ⁿ⁾)."""
        derivatives = self.reference.derivatives(t, reference, measured, self.order)
        return tuple(self.model.reference_gain() * d for d in derivatives)

    def _control(self, t: Scalar, state: State, measured: Named) -> tuple[Scalar, Tree]:
        estimate = self.model.estimate(measured, state.observer)
        desired = self.desired(t, state.reference, measured)
        return self.controller(t, state.controller, self.model, estimate, desired)

    def _wire(self, t: Scalar, state: State, held: Held | None) -> tuple[Named, Scalar, Scalar, Tree]:
        """The measurements, the requested and the applied input, and the controller's rate."""
        measured = held.measured if held else self.measured(t, state.plant)
        u, controller_rate = self._control(t, state, measured)
        requested, applied = (held.command, held.applied) if held else (u, u)
        limit = self.plant.saturation()
        return measured, requested, jnp.clip(applied, -limit, limit), controller_rate

    def rate(self, t: Scalar, state: State, held: Held | None = None, input_scale: Scalar = 1.0) -> State:
        """The derivative in `input_scale` tells the solver how much of each rate is due to the plant's input."""
        measured, _, applied, controller_rate = self._wire(t, state, held)
        rate = State(
            self.plant.rate(t, state.plant, input_scale * applied),
            self.model.observer_rate(t, state.observer, measured),
            controller_rate,
            self.reference.rate(t, state.reference, measured),
        )
        return jax.tree.map(lambda x: jnp.asarray(x, float), rate)

    def signals(self, t: Scalar, state: State, held: Held | None = None) -> Named:
        """Every named signal. Those that nobody reads are never computed."""
        measured, requested, applied, _ = self._wire(t, state, held)
        xi = self.plant.external_state(t, state.plant, self.order)
        desired = self.desired(t, state.reference, measured)
        errors = [x - d for x, d in zip(xi, desired[:-1], strict=True)]
        signals = {
            **state.plant,
            **state.observer,
            **state.reference,
            **self.plant.signals(t, state.plant, applied),
            **self.reference.signals(t, state.reference, measured),
            **self.controller.signals(t, state.controller, self.model, self.order),
            "reference": self.reference.derivatives(t, state.reference, measured, self.order)[0],
            "y": xi[0],
            "y_d": desired[0],
            "error": errors[0],
            "state_error": jnp.sqrt(sum(e * e for e in errors) + 1e-80),  # differentiable at zero
            "u": requested,
            "u_applied": applied,
        }
        return {name: jnp.asarray(value, float) for name, value in signals.items()}

    def sample(self, t: Scalar, state: State, held: Held | None, number: Int[Array, ""]) -> Held:
        """Read the sensors and compute the command to hold until the next sample."""
        measured = self.unit.noisy(self.measured(t, state.plant), number)
        held = held or self.unit.idle(measured, self.plant.initial_input())
        return self.unit.hold(held, measured, self._control(t, state, measured)[0])

    def breakpoints(self) -> list[Float[Array, " n"]]:
        """Sorted times at which something jumps: an array per piecewise part, then one for all the rest."""
        parts = filter(_is_piecewise, jax.tree.leaves(self, is_leaf=_is_piecewise))
        rest = [*self.plant.breakpoints(), *(() if _is_piecewise(self.reference) else self.reference.breakpoints())]
        return [jnp.asarray(part.breakpoints(), float) for part in parts] + [jnp.sort(jnp.array(rest, float))]

    def piece(self, passed: list[Int[Array, ""]]) -> "ClosedLoop":
        """The smooth loop that holds once `passed[i]` of `breakpoints()[i]` have passed."""
        counts = iter(passed)
        return jax.tree.map(
            lambda node: node.piece(next(counts)) if _is_piecewise(node) else node, self, is_leaf=_is_piecewise
        )

    def passed_at_start(self) -> list[Int[Array, ""]]:
        """How many of each source's breakpoints lie at or before t = 0."""
        return [count_up_to(source, 0.0) for source in self.breakpoints()]

    def padded(self) -> "ClosedLoop":
        return jax.tree.map(lambda node: node.padded() if _is_piecewise(node) else node, self, is_leaf=_is_piecewise)
