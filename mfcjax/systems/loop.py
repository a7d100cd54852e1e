"""The closed loop: a plant, a controller with its model, and a reference, wired together."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from mfcjax.compiler.derivative import derivative
from mfcjax.systems.controller import AbstractController, Command
from mfcjax.systems.hardware import Actuator, ControlUnit, Sensed
from mfcjax.systems.parameters import parameter
from mfcjax.systems.piecewise import AbstractPiecewise, map_piecewise, piecewise_parts
from mfcjax.systems.plant import AbstractModel, AbstractPlant
from mfcjax.systems.references import AbstractReference
from mfcjax.systems.start import Start, with_output
from mfcjax.systems.types import Named, Scalar, Scalars, Tree


class State(NamedTuple):
    plant: Named
    observer: Named
    controller: Tree
    actuator: Named
    reference: Named  # last, since the solver may append to it

    @property
    def physical(self) -> "State":
        """The plant and its actuator: all that moves between the samples of a sampled loop."""
        return State(self.plant, {}, (), self.actuator, {})


class Wires(NamedTuple):
    """What passes between the parts at one moment."""

    sensed: Sensed
    controller_rate: Tree  # before the command is known
    command: Command
    arriving: Scalar  # at the actuator: the clipped command, after any delay


def count_up_to(ascending: Float[Array, " n"], t: Scalar) -> Int[Array, ""]:
    if len(ascending) < 16:
        return jnp.count_nonzero(ascending <= t)
    return jnp.searchsorted(ascending, t, side="right").astype(int)


def as_floats(tree: Tree) -> Tree:
    return jax.tree.map(lambda x: jnp.asarray(x, float), tree)


class ClosedLoop(eqx.Module):
    """The equations of one run, in continuous time. `solve/sampled/` makes a step function of the controller's.

    `order` is the model's relative degree, and so the controller's. `xi_sensors` are those of xi1, xi2, … that the
    model reads although the plant has no sensor of that name: they measure the plant's y, ẏ, ….
    """

    plant: AbstractPlant
    model: AbstractModel
    reference: AbstractReference
    controller: AbstractController
    order: int = eqx.field(static=True)
    plant_order: int = eqx.field(static=True)
    t_end: Scalar = parameter(unit="s", above=0)
    settle_time: Scalar = parameter(unit="s", at_least=0)
    unit: ControlUnit = ControlUnit()
    settling_band: Scalar = parameter(0.02, above=0, at_most=1)
    actuator: Actuator = Actuator()
    start: Start = Start()
    xi_sensors: tuple[str, ...] = eqx.field(static=True, default=())

    def prepared(self) -> tuple["ClosedLoop", Bool[Array, ""] | bool]:
        """The loop with all that is worked out once before a run, and whether the start that is asked for exists."""
        if self.start.inconsistency is None and not self.controller.measures_only_y:
            return self, True
        loop, first = self, self.piece(self.passed_at_start())
        plant, exists = self.start.state(first.plant), True
        if self.start.inconsistency is not None:
            plant, exists = first._with_inconsistency(plant, self.start.inconsistency)
            loop = dataclasses.replace(loop, start=Start(plant))
        if self.controller.measures_only_y:
            exact = first.exactly_measured(0.0, plant)
            estimate = first.model.estimate(exact, first.model.initial_observer(exact))
            b = first.model.normal_form(0.0, estimate, self.order).b
            loop = dataclasses.replace(loop, controller=self.controller.with_initial_gain(b))
            if self.unit.sample_time is not None:
                loop = dataclasses.replace(loop, controller=loop.controller.with_sample_time(self.unit.sample_time))
        return loop, exists

    def _with_inconsistency(self, plant: Named, inconsistency: Scalar) -> tuple[Named, Bool[Array, ""]]:
        measured, given = self.exactly_measured(0.0, plant), ~jnp.isnan(inconsistency)
        y_d = self.desired(0.0, self.reference.initial_state(measured), measured)[0]
        moved, found = with_output(self.plant, plant, y_d - jnp.where(given, inconsistency, 0.0), self.plant_order)
        return {name: jnp.where(given, moved[name], plant[name]) for name in plant}, found | ~given

    def initial_state(self, plant: Named | None = None) -> State:
        """The state in which the loop starts, around the plant's initial state or the one given."""
        plant = plant or self.start.state(self.plant)
        sensed = self.sensed(0.0, plant)
        observer, reference = self.model.initial_observer(sensed.named), self.reference.initial_state(sensed.named)
        desired = self.desired(0.0, reference, sensed.named)
        controller = self.controller.initial_state(self.model, self.estimate(sensed, observer), desired)
        state = State(plant, observer, controller, self.actuator.initial_state(self.initial_input()), reference)
        return as_floats(state)

    def initial_input(self) -> Scalar:
        return self.actuator.initial_input(self.clipped(self.plant.initial_input()))

    def _xi(self, t: Scalar, plant: Named) -> Scalars:
        """y and its derivatives, as far as the model has them and the input has no part in them."""
        return self.plant.external_state(t, plant, min(self.order, self.plant_order))

    def _extended_xi(self, t: Scalar, plant: Named, u: Scalar) -> Scalars:
        """As many as the model has. Those beyond the plant's relative degree are for an input that stays at `u`."""

        def with_next_derivative(xi: Callable[[Scalar, Named], Scalars]) -> Callable[[Scalar, Named], Scalars]:
            def extended(t: Scalar, x: Named) -> Scalars:
                t, x, rate = as_floats((t, x, self.plant.rate(t, x, u)))
                return (*xi(t, x), derivative(lambda t, x: xi(t, x)[-1], (t, x), (1.0, rate)))

            return extended

        xi = self._xi
        for _ in range(self.plant_order, self.order):
            xi = with_next_derivative(xi)
        return xi(t, plant)

    def exactly_measured(self, t: Scalar, plant: Named) -> Named:
        xi = self._xi(t, plant) if self.xi_sensors else ()
        return self.plant.measure(t, plant) | {name: xi[int(name.removeprefix("xi")) - 1] for name in self.xi_sensors}

    def sensed(self, t: Scalar, plant: Named, sample: Scalar | None = None) -> Sensed:
        """Only a `sample` is noisy or rounded. Unless y has a sensor, it is computed from the measured states."""
        exact = self.exactly_measured(t, plant)
        named = {name: self.unit.reading(name, value, exact, sample) for name, value in exact.items()}
        if not self.controller.measures_only_y:
            return Sensed(named, None)
        if "y" in named and "y" not in plant:
            return Sensed(named, named["y"])
        y = self._xi(t, {name: named.get(name, x) for name, x in plant.items()})[0]
        return Sensed(named, y if "y" in named else self.unit.reading("y", y, exact, sample))

    def desired(self, t: Scalar, reference: Named, measured: Named) -> Scalars:
        """(y_d, …, y_d⁽ⁿ⁾)."""
        derivatives = self.reference.derivatives(t, reference, measured, self.order)
        return tuple(self.model.reference_gain() * d for d in derivatives)

    def estimate(self, sensed: Sensed, observer: Named) -> Tree:
        """What the controller gets of the plant."""
        return sensed.y if self.controller.measures_only_y else self.model.estimate(sensed.named, observer)

    def clipped(self, u: Scalar) -> Scalar:
        limit = self.plant.saturation()
        return jnp.clip(self.actuator.clipped(u), -limit, limit)

    def wires(self, t: Scalar, state: State) -> Wires:
        sensed = self.sensed(t, state.plant)
        estimate, desired = self.estimate(sensed, state.observer), self.desired(t, state.reference, sensed.named)
        u, controller_rate = self.controller(t, state.controller, self.model, estimate, desired)
        clipped = self.clipped(u)
        known = self.actuator.effective(state.actuator["a"], clipped) if self.actuator.tells_of_rate else clipped
        return Wires(sensed, controller_rate, Command(u, known), clipped)

    def rate(self, t: Scalar, state: State, input_scale: Scalar = 1.0) -> State:
        """The derivative in `input_scale` tells the solver how much of each rate is due to the plant's input."""
        return self.rate_under(t, state, self.wires(t, state), input_scale)

    def rate_under(self, t: Scalar, state: State, wires: Wires, input_scale: Scalar = 1.0) -> State:
        """With `wires` that need not be the loop's own, so that it can be broken."""
        measured, estimate = wires.sensed.named, self.estimate(wires.sensed, state.observer)
        rate = self.driven_rate(t, state, wires.arriving, input_scale)._replace(
            observer=self.model.observer_rate(t, state.observer, measured),
            controller=self.controller.commanded_rate(
                t, state.controller, self.model, estimate, wires.controller_rate, wires.command
            ),
            reference=self.reference.rate(t, state.reference, measured),
        )
        return as_floats(rate)

    def driven_rate(self, t: Scalar, state: State, arriving: Scalar, input_scale: Scalar = 1.0) -> State:
        """That of the `physical` states, under the command that is `arriving` at the actuator."""
        plant = self.plant.rate(t, state.plant, input_scale * self.actuator.output(state.actuator, arriving))
        return as_floats(State(plant, {}, (), self.actuator.state_rate(state.actuator, arriving), {}))

    def signals(self, t: Scalar, state: State, wires: Wires | None = None) -> Named:
        """Every named signal, under the loop's own `wires` or those held. What nobody reads is never computed."""
        wires = wires or self.wires(t, state)
        measured, applied = wires.sensed.named, self.actuator.output(state.actuator, wires.arriving)
        xi = self._extended_xi(t, state.plant, applied)
        desired = self.desired(t, state.reference, measured)
        errors = [x - d for x, d in zip(xi, desired[:-1], strict=True)]
        signals = {
            "t": t,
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
            "u": wires.command.requested,
            "u_applied": applied,
        }
        return {name: jnp.asarray(value, float) for name, value in signals.items()}

    def breakpoints(self) -> list[Float[Array, " n"]]:
        """Sorted times at which something jumps: an array per piecewise part, then one for all the rest."""
        parts = piecewise_parts(self)
        rest = [*self.plant.breakpoints(), *self.model.believed_breakpoints()]
        if not isinstance(self.reference, AbstractPiecewise):
            rest.extend(self.reference.breakpoints())
        return [jnp.asarray(part.breakpoints(), float) for part in parts] + [jnp.sort(jnp.array(rest, float))]

    def piece(self, passed: list[Int[Array, ""]]) -> "ClosedLoop":
        """The smooth loop that holds once `passed[i]` of `breakpoints()[i]` have passed."""
        counts = iter(passed)
        return map_piecewise(lambda part: part.piece(next(counts)), self)

    def passed_at_start(self) -> list[Int[Array, ""]]:
        """How many of each source's breakpoints lie at or before t = 0."""
        return [count_up_to(source, 0.0) for source in self.breakpoints()]

    def padded(self) -> "ClosedLoop":
        return map_piecewise(lambda part: part.padded(), self)
