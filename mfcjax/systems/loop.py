"""The closed loop: a plant, a controller with its model, and a reference for each output, wired together."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from mfcjax.compiler.derivative import derivative
from mfcjax.systems.channels import Channels, Names, Rows, by_name, determinant
from mfcjax.systems.controller import AbstractLaw, Command, Commands
from mfcjax.systems.hardware import Actuator, ControlUnit, Sensed
from mfcjax.systems.parameters import parameter
from mfcjax.systems.piecewise import AbstractPiecewise, map_piecewise, piecewise_parts
from mfcjax.systems.plant import (
    AbstractModel,
    AbstractPlant,
    each_channel,
    external_states,
    for_user,
    normal_forms,
    xi_names,
)
from mfcjax.systems.references import AbstractReference
from mfcjax.systems.start import Start, with_outputs
from mfcjax.systems.types import Named, Scalar, Scalars, Tree

DECOUPLING = "decoupling"
"""The signal of a loop with several inputs that holds det B, as a part of what it was at the start.

The entries of B are the signals `OUTPUT.INPUT.decoupling`.
"""


class State(NamedTuple):
    plant: Named
    observer: Named
    controller: Tree
    actuator: tuple[Named, ...]  # for each input
    reference: tuple[Named, ...]  # for each output

    @property
    def physical(self) -> "State":
        """The plant and its actuators: all that moves between the samples of a sampled loop."""
        return State(self.plant, {}, (), self.actuator, ())


class Wires(NamedTuple):
    """What passes between the parts at one moment."""

    sensed: Sensed
    controller_rate: Tree  # before the commands are known
    commands: Commands
    arriving: Scalars  # at the actuators: the clipped commands, after any delay


def count_up_to(ascending: Float[Array, " n"], t: Scalar) -> Int[Array, ""]:
    if len(ascending) < 16:
        return jnp.count_nonzero(ascending <= t)
    return jnp.searchsorted(ascending, t, side="right").astype(int)


def as_floats(tree: Tree) -> Tree:
    return jax.tree.map(lambda x: jnp.asarray(x, float), tree)


class ClosedLoop(eqx.Module):
    """The equations of one run, in continuous time. `solve/sampled/` makes a step function of the controller's.

    `orders` are the model's relative degrees, and so the controller's. `xi_sensors` are those of `xi_names` that the
    model reads although the plant has no sensor of that name: they measure an output's y, ẏ, ….
    """

    plant: AbstractPlant
    model: AbstractModel
    reference: Channels[AbstractReference]
    controller: AbstractLaw
    orders: tuple[int, ...] = eqx.field(static=True)
    plant_orders: tuple[int, ...] = eqx.field(static=True)
    t_end: Scalar = parameter(unit="s", above=0)
    settle_time: Scalar = parameter(unit="s", at_least=0)
    unit: ControlUnit = ControlUnit()
    settling_band: Scalar = parameter(0.02, above=0, at_most=1)
    actuator: Channels[Actuator] = eqx.field(kw_only=True)
    start: Start = eqx.field(kw_only=True)
    xi_sensors: tuple[str, ...] = eqx.field(static=True, default=())
    initial_determinant: Scalar | None = None  # of the model's decoupling matrix, if there are several inputs

    @property
    def inputs(self) -> Names:
        return self.actuator.names

    @property
    def outputs(self) -> Names:
        return self.reference.names

    def prepared(self) -> tuple["ClosedLoop", Bool[Array, ""] | bool]:
        """The loop with all that is worked out once before a run, and whether the start that is asked for exists."""
        is_coupled = len(self.inputs) > 1
        if not (self.start.is_inconsistent or self.controller.measures_only_y or is_coupled):
            return self, True
        loop, first = self, self.piece(self.passed_at_start())
        plant, exists = self.start.state(first.plant), True
        if self.start.is_inconsistent:
            plant, exists = first._with_inconsistency(plant)
            loop = dataclasses.replace(loop, start=Start.of(plant, self.outputs))
        if self.controller.measures_only_y or is_coupled:
            b = first._decoupling(0.0, plant, first.model.initial_observer(first.exactly_measured(0.0, plant)))
            loop = dataclasses.replace(loop, initial_determinant=determinant(b) if is_coupled else None)
            if self.controller.measures_only_y:
                loop = dataclasses.replace(loop, controller=self._told(b))
        return loop, exists

    def _told(self, b: Rows) -> AbstractLaw:
        """A controller that measures only y, with what it must know besides."""
        controller, sample_time = self.controller.with_initial_gain(b), self.unit.sample_time
        return controller if sample_time is None else controller.with_sample_time(sample_time)

    def _decoupling(self, t: Scalar, plant: Named, observer: Named) -> Rows:
        """The model's B, at the plant's true state."""
        estimate = self.model.estimate(self.exactly_measured(t, plant), observer)
        return normal_forms(self.model, t, estimate, self.orders).b

    def _with_inconsistency(self, plant: Named) -> tuple[Named, Bool[Array, ""]]:
        """An output whose inconsistency is not given stays where it is."""
        measured = self.exactly_measured(0.0, plant)
        y_d = jnp.array([row[0] for row in self.desired(0.0, self.initial_references(measured), measured)], float)
        gaps = jnp.array([jnp.nan if gap is None else gap for gap in self.start.inconsistency], float)
        is_given = ~jnp.isnan(gaps)
        wanted = jnp.where(is_given, y_d - jnp.where(is_given, gaps, 0.0), jnp.array(self.true_outputs(0.0, plant)))
        moved, found = with_outputs(self.plant, plant, tuple(wanted), self.plant_orders)
        return {name: jnp.where(is_given.any(), moved[name], plant[name]) for name in plant}, found | ~is_given.any()

    def initial_references(self, measured: Named) -> tuple[Named, ...]:
        return tuple(reference.initial_state(measured) for reference in self.reference)

    def initial_state(self, plant: Named | None = None) -> State:
        """The state in which the loop starts, around the plant's initial state or the one given."""
        plant = plant or self.start.state(self.plant)
        sensed = self.sensed(0.0, plant)
        observer, reference = self.model.initial_observer(sensed.named), self.initial_references(sensed.named)
        desired = self.desired(0.0, reference, sensed.named)
        controller = self.controller.initial_state(self.model, self.estimate(sensed, observer), desired)
        actuator = tuple(one.initial_state(u) for one, u in zip(self.actuator, self.initial_inputs(), strict=True))
        return as_floats(State(plant, observer, controller, actuator, reference))

    def initial_inputs(self) -> Scalars:
        own = self.clipped(each_channel(self.plant.initial_input(), len(self.inputs), "initial_input"))
        return tuple(actuator.initial_input(u) for actuator, u in zip(self.actuator, own, strict=True))

    def _xi(self, t: Scalar, plant: Named) -> Rows:
        """Each output and its derivatives, as far as the model has them and the inputs have no part in them."""
        return external_states(self.plant, t, plant, list(map(min, self.orders, self.plant_orders)))

    def true_outputs(self, t: Scalar, plant: Named) -> Scalars:
        return tuple(xi[0] for xi in self._xi(t, plant))

    def _extended_xi(self, t: Scalar, plant: Named, inputs: Scalars) -> Rows:
        """As many as the model has. Those beyond the plant's relative degree are for `inputs` that stay as they are."""

        def with_next_derivative(xi: Callable[[Scalar, Named], Rows]) -> Callable[[Scalar, Named], Rows]:
            def extended(t: Scalar, x: Named) -> Rows:
                t, x, rate = as_floats((t, x, self.plant.rate(t, x, for_user(inputs))))
                rates = derivative(lambda t, x: [row[-1] for row in xi(t, x)], (t, x), (1.0, rate))
                return tuple((*row, last)[:n] for row, last, n in zip(xi(t, x), rates, self.orders, strict=True))

            return extended

        xi = self._xi
        for _ in range(max(n - own for n, own in zip(self.orders, self.plant_orders, strict=True))):
            xi = with_next_derivative(xi)
        return xi(t, plant)

    def exactly_measured(self, t: Scalar, plant: Named) -> Named:
        xi = {}
        if self.xi_sensors:
            for output, row in zip(self.outputs, self._xi(t, plant), strict=True):
                xi.update(zip(xi_names(output, len(row)), row, strict=True))
        return self.plant.measure(t, plant) | {name: xi[name] for name in self.xi_sensors}

    def sensed(self, t: Scalar, plant: Named, sample: Scalar | None = None) -> Sensed:
        """Only a `sample` is noisy or rounded. An output without a sensor is computed from the measured states."""
        exact = self.exactly_measured(t, plant)
        named = {name: self.unit.reading(name, value, exact, sample) for name, value in exact.items()}
        if not self.controller.measures_only_y:
            return Sensed(named, None)
        if "y" in named and "y" not in plant and len(self.outputs) == 1:
            return Sensed(named, (named["y"],))
        outputs = self.true_outputs(t, {name: named.get(name, x) for name, x in plant.items()})
        if "y" in named:
            return Sensed(named, outputs)
        return Sensed(named, tuple(self.unit.reading("y", y, exact, sample, i) for i, y in enumerate(outputs)))

    def references(self, t: Scalar, states: tuple[Named, ...], measured: Named) -> Rows:
        """Each reference and its derivatives, up to its output's relative degree."""
        each = zip(self.reference, states, self.orders, strict=True)
        return tuple(tuple(reference.derivatives(t, state, measured, order)) for reference, state, order in each)

    @property
    def reference_gains(self) -> Scalars:
        return each_channel(self.model.reference_gain(), len(self.outputs), "reference_gain")

    def desired_from(self, references: Rows) -> Rows:
        return tuple(tuple(gain * x for x in row) for gain, row in zip(self.reference_gains, references, strict=True))

    def references_from(self, desired: Rows) -> Rows:
        return tuple(tuple(x / gain for x in row) for gain, row in zip(self.reference_gains, desired, strict=True))

    def desired(self, t: Scalar, states: tuple[Named, ...], measured: Named) -> Rows:
        """Each output's (y_d, …, y_d⁽ⁿ⁾), from the references' `states`."""
        return self.desired_from(self.references(t, states, measured))

    def reference_rates(self, t: Scalar, states: tuple[Named, ...], measured: Named) -> tuple[Named, ...]:
        return tuple(one.rate(t, state, measured) for one, state in zip(self.reference, states, strict=True))

    def estimate(self, sensed: Sensed, observer: Named) -> Tree:
        """What the controller gets of the plant."""
        return sensed.y if self.controller.measures_only_y else self.model.estimate(sensed.named, observer)

    def clipped(self, inputs: Scalars) -> Scalars:
        limits = each_channel(self.plant.saturation(), len(inputs), "saturation")
        each = zip(self.actuator, inputs, limits, strict=True)
        return tuple(jnp.clip(actuator.clipped(u), -limit, limit) for actuator, u, limit in each)

    def without_rate_limits(self) -> "ClosedLoop":
        actuators = self.actuator.of(dataclasses.replace(actuator, rate=None) for actuator in self.actuator)
        return dataclasses.replace(self, actuator=actuators)

    def wires(self, t: Scalar, state: State) -> Wires:
        sensed = self.sensed(t, state.plant)
        estimate, desired = self.estimate(sensed, state.observer), self.desired(t, state.reference, sensed.named)
        requested, controller_rate = self.controller(t, state.controller, self.model, estimate, desired)
        clipped = self.clipped(requested)
        known = [
            actuator.effective(own["a"], c) if actuator.tells_of_rate else c
            for actuator, own, c in zip(self.actuator, state.actuator, clipped, strict=True)
        ]
        return Wires(sensed, controller_rate, tuple(map(Command, requested, known)), clipped)

    def rate(self, t: Scalar, state: State, input_scale: Scalar = 1.0) -> State:
        """The derivative in `input_scale` tells the solver how much of each rate is due to the plant's inputs."""
        return self.rate_under(t, state, self.wires(t, state), input_scale)

    def rate_under(self, t: Scalar, state: State, wires: Wires, input_scale: Scalar = 1.0) -> State:
        """With `wires` that need not be the loop's own, so that it can be broken."""
        measured, estimate = wires.sensed.named, self.estimate(wires.sensed, state.observer)
        rate = self.driven_rate(t, state, wires.arriving, input_scale)._replace(
            observer=self.model.observer_rate(t, state.observer, measured),
            controller=self.controller.commanded_rate(
                t, state.controller, self.model, estimate, wires.controller_rate, wires.commands
            ),
            reference=self.reference_rates(t, state.reference, measured),
        )
        return as_floats(rate)

    def _applied(self, state: State, arriving: Scalars) -> Scalars:
        return tuple(map(Actuator.output, self.actuator, state.actuator, arriving))

    def driven_rate(self, t: Scalar, state: State, arriving: Scalars, input_scale: Scalar = 1.0) -> State:
        """That of the `physical` states, under the commands that are `arriving` at the actuators."""
        plant = self.plant.rate(t, state.plant, for_user([input_scale * u for u in self._applied(state, arriving)]))
        actuator = tuple(map(Actuator.state_rate, self.actuator, state.actuator, arriving))
        return as_floats(State(plant, {}, (), actuator, ()))

    def signals(self, t: Scalar, state: State, wires: Wires | None = None) -> Named:
        """Every named signal, under the loop's own `wires` or those held. What nobody reads is never computed."""
        wires = wires or self.wires(t, state)
        measured, applied = wires.sensed.named, self._applied(state, wires.arriving)
        references = self.references(t, state.reference, measured)
        of_references = [
            one.signals(t, own, measured) for one, own in zip(self.reference, state.reference, strict=True)
        ]
        of_outputs = map(
            _tracking, self._extended_xi(t, state.plant, applied), references, self.desired_from(references)
        )
        of_inputs = [{"u": c.requested, "u_applied": u} for c, u in zip(wires.commands, applied, strict=True)]
        signals = {
            "t": t,
            **state.plant,
            **state.observer,
            **by_name(self.outputs, state.reference),
            **self.plant.signals(t, state.plant, for_user(applied)),
            **by_name(self.outputs, of_references),
            **self.controller.signals(t, state.controller, self.model, self.orders),
            **by_name(self.outputs, of_outputs),
            **by_name(self.inputs, of_inputs),
        }
        if self.initial_determinant is not None:
            b = self._decoupling(t, state.plant, state.observer)
            signals[DECOUPLING] = determinant(b) / self.initial_determinant
            rows = (by_name(self.inputs, ({DECOUPLING: entry} for entry in row)) for row in b)
            signals |= by_name(self.outputs, rows)
        return {name: jnp.asarray(value, float) for name, value in signals.items()}

    def breakpoints(self) -> list[Float[Array, " n"]]:
        """Sorted times at which something jumps: an array per piecewise part, then one for all the rest."""
        parts = piecewise_parts(self)
        rest = [*self.plant.breakpoints(), *self.model.believed_breakpoints()]
        for reference in self.reference:
            if not isinstance(reference, AbstractPiecewise):
                rest.extend(reference.breakpoints())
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


def _tracking(xi: Scalars, reference: Scalars, desired: Scalars) -> Named:
    """The signals of one output."""
    errors = [x - d for x, d in zip(xi, desired[:-1], strict=True)]
    return {
        "reference": reference[0],
        "y": xi[0],
        "y_d": desired[0],
        "error": errors[0],
        "state_error": jnp.sqrt(sum(e * e for e in errors) + 1e-80),  # differentiable at zero
    }
