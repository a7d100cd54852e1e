"""The control laws, for any relative degrees and any number of inputs.

To add one, write a subclass of `AbstractLaw` here, or of `AbstractController` if it measures only its own y, and
give it a name in `built_in`. A law that only combines the parts of `OutputLoop` in another way needs just the name.
"""

import dataclasses
import math
import operator
from collections.abc import Sequence
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp

from mfcjax.controllers.feedback import PI, HighGain, ModelLoop, hedge_field, model_gain, state_feedback
from mfcjax.controllers.observer import Observer
from mfcjax.systems.channels import Channels, Names, Rows, by_name, dot, solved
from mfcjax.systems.controller import AbstractController, AbstractLaw, Command, Commands, Pairwise, Past
from mfcjax.systems.parameters import optional, parameter
from mfcjax.systems.plant import AbstractModel, NormalForms, for_user, normal_forms
from mfcjax.systems.types import Named, Scalar, Scalars, Tree


def built_in(gains: Channels[HighGain], pi: Channels[PI] | None, inputs: Names) -> dict[str, AbstractLaw]:
    """The laws that every scenario has, by name, and the PI designs if there are gains for them."""

    def linearising(feedback: Channels[HighGain] | Channels[PI], is_mfc: bool, observes: bool = False) -> AbstractLaw:
        loops = []
        for own in feedback:
            model_loop = ModelLoop.of_order(own.order) if is_mfc else None
            loops.append(OutputLoop(model_loop, own, Observer.of_order(own.order, inputs) if observes else None))
        return LinearisingLaw(feedback.of(loops))

    laws = {
        "mfc": linearising(gains, is_mfc=True),
        "mfc_nonlinear": NonlinearMFC.of(gains),
        "single_loop": linearising(gains, is_mfc=False),
    }
    if pi is not None:
        laws["mfc_pi"] = linearising(pi, is_mfc=True)
        laws["single_loop_pi"] = linearising(pi, is_mfc=False)
    laws["mfc_observer"] = linearising(gains, is_mfc=True, observes=True)
    laws["single_loop_observer"] = linearising(gains, is_mfc=False, observes=True)
    laws["pid"] = Pairwise(Channels.alike(gains.names, PID()))
    return laws


class OutputLoop(eqx.Module):
    """What one output asks of the inputs: (B u)ᵢ = −a + y_d⁽ⁿ⁾ + v* + ṽ, with a choice for each term.

    - With a `model_loop` it is MFC in its efficient form: v* = −kᵀ (ξ* − ξ_d). Without one it is the single loop, in
      which ξ* is ξ_d and v* is 0.
    - The `feedback` makes ṽ from ξ − ξ*. `HighGain` is the paper's ṽ = −k̃ᵀ (ξ − ξ*).
    - With an `observer`, ξ and a are its estimates from y alone, and B is a constant. The single loop is then linear
      active disturbance rejection control (ADRC). Without one, all three come from the model.

    The state is (ξ*, the feedback's integral, the observer's z). That of a part which is absent is ().
    """

    model_loop: ModelLoop | None
    feedback: HighGain | PI
    observer: Observer | None = None

    def with_initial_gain(self, b: Scalars) -> Self:
        assert self.observer and isinstance(self.feedback, HighGain), "the observer's poles follow a high gain's"
        return dataclasses.replace(self, observer=self.observer.with_defaults(b, self.feedback))

    def initial_state(self, xi: Scalars, z: Scalars, desired: Scalars) -> Tree:
        xi_star = () if self.model_loop is None else self.model_loop.initial_state(xi, desired)
        return xi_star, self.feedback.initial_state(), z

    def __call__(self, state: Tree, xi: Scalars, a: Scalar, y: Scalar | None, desired: Scalars) -> tuple[Scalar, Tree]:
        """(B u)ᵢ, and the rate of the `state`."""
        xi_star, integral, z = state
        if self.model_loop is None:
            target, xi_star_rate = desired[:-1], ()
            feedforward = desired[-1]
        else:
            target, xi_star_rate = xi_star, self.model_loop.rate(xi_star, desired)
            feedforward = xi_star_rate[-1]  # y_d⁽ⁿ⁾ + v*
        v_tilde, integral_rate = self.feedback(xi, target, integral)
        z_rate = () if self.observer is None or y is None else self.observer.rate(z, y)
        return -a + feedforward + v_tilde, (xi_star_rate, integral_rate, z_rate)

    @property
    def is_hedged(self) -> bool:
        return self.model_loop is not None and self.model_loop.hedge is not None

    @property
    def has_anti_windup(self) -> bool:
        return isinstance(self.feedback, PI) and self.feedback.anti_windup is not None

    def commanded_rate(self, rate: Tree, shortfall: Scalar, commands: Scalars) -> Tree:
        """`shortfall` is (B (c − u))ᵢ."""
        xi_star_rate, integral_rate, z_rate = rate
        if self.model_loop is not None and self.is_hedged:
            xi_star_rate = self.model_loop.hedged(xi_star_rate, shortfall)
        if isinstance(self.feedback, PI) and self.has_anti_windup:
            integral_rate = self.feedback.unwound(integral_rate, shortfall)
        if self.observer is not None:
            z_rate = self.observer.driven(z_rate, commands)
        return xi_star_rate, integral_rate, z_rate

    def advanced(self, past: Past, y: Scalar | None, commands: Scalars) -> Tree:
        xi_star, integral = past.part(0).integrated(), past.part(1).summed()
        _, _, z = past.state
        if self.observer is not None:
            z = self.observer.advanced(z, y, commands, past.duration)
        return xi_star, integral, z

    def absorbing(self, state: Tree, shift: Scalar) -> Tree:
        """The estimate of a takes up the bump, or else the integral, or else y*."""
        xi_star, integral, z = state
        if self.observer is not None:
            z = (*z[:-1], z[-1] + shift)
        elif isinstance(self.feedback, PI):
            integral = integral + shift
        elif self.model_loop is not None and isinstance(self.feedback, HighGain):
            # y* acts on u through both loops, with opposite signs. Where they nearly cancel, it would have to go far.
            is_high_gain = self.feedback.scaled()[0] >= 2 * self.model_loop.k[0]
            xi_star = (xi_star[0] + jnp.where(is_high_gain, shift, 0.0), *xi_star[1:])
        return xi_star, integral, z

    def signals(self, state: Tree) -> Named:
        xi_star, _, z = state
        signals = {}
        if self.model_loop is not None:
            signals |= {"y_model": xi_star[0]}
        if self.observer is not None:
            signals |= {"y_hat": z[0], "a_hat": z[-1]}
        return signals


class LinearisingLaw(AbstractLaw):
    """The paper's feedback linearisation. Each output has its own loop, and only the solve for u joins them."""

    loops: Channels[OutputLoop]

    @property
    def measures_only_y(self) -> bool:
        return self.loops[0].observer is not None

    @property
    def state_names(self) -> tuple[str, ...]:
        return "xi_star", "integral", "z"

    def with_initial_gain(self, b: Rows) -> Self:
        return dataclasses.replace(self, loops=self.loops.of(map(OutputLoop.with_initial_gain, self.loops, b)))

    def _outputs(self, estimate: Tree | None) -> Sequence[Scalar | None]:
        """The measured ones, if those are what the law gets."""
        return estimate if self.measures_only_y and estimate is not None else [None for _ in self.loops]

    def _normal_forms(self, t: Scalar, z: Sequence[Scalars], model: AbstractModel, estimate: Tree) -> NormalForms:
        if not self.measures_only_y:
            return normal_forms(model, t, estimate, [loop.feedback.order for loop in self.loops])
        b = tuple(tuple(loop.observer.b) for loop in self.loops if loop.observer)
        return NormalForms(tuple(own[:-1] for own in z), tuple(own[-1] for own in z), b)

    def initial_state(self, model: AbstractModel, estimate: Tree, desired: Rows) -> Tree:
        each = zip(self.loops, self._outputs(estimate), strict=True)
        z = [() if loop.observer is None or y is None else loop.observer.initial_state(y) for loop, y in each]
        has_model_loop = self.loops[0].model_loop is not None
        xi = self._normal_forms(0.0, z, model, estimate).xi if has_model_loop else [() for _ in z]
        return self.loops.of(map(OutputLoop.initial_state, self.loops, xi, z, desired))

    def __call__(
        self, t: Scalar, state: Tree, model: AbstractModel, estimate: Tree, desired: Rows
    ) -> tuple[Scalars, Tree]:
        xi, a, b = self._normal_forms(t, [z for _, _, z in state], model, estimate)
        each = list(map(OutputLoop.__call__, self.loops, state, xi, a, self._outputs(estimate), desired))
        return solved(b, [demand for demand, _ in each]), self.loops.of(rate for _, rate in each)

    def commanded_rate(
        self, t: Scalar, state: Tree, model: AbstractModel, estimate: Tree, rate: Tree, commands: Commands
    ) -> Tree:
        shortfalls: Sequence[Scalar] = [0.0 for _ in self.loops]
        if any(loop.is_hedged or loop.has_anti_windup for loop in self.loops):  # else the model need not be traced
            b = self._normal_forms(t, [z for _, _, z in state], model, estimate).b
            shortfalls = [dot(row, [command.shortfall for command in commands]) for row in b]
        clipped = tuple(command.clipped for command in commands)
        each = zip(self.loops, rate, shortfalls, strict=True)
        return self.loops.of(loop.commanded_rate(own, shortfall, clipped) for loop, own, shortfall in each)

    def advanced(self, past: Past, estimate: Tree | None, commands: Commands) -> Tree:
        clipped, outputs = tuple(command.clipped for command in commands), self._outputs(estimate)
        return self.loops.of(loop.advanced(past.part(i), outputs[i], clipped) for i, loop in enumerate(self.loops))

    def absorbing(self, state: Tree, shifts: Scalars) -> Tree:
        return self.loops.of(map(OutputLoop.absorbing, self.loops, state, shifts))

    def inverted(self, t: Scalar, state: Tree, model: AbstractModel, estimate: Tree) -> Sequence[Rows]:
        return [self._normal_forms(t, [z for _, _, z in state], model, estimate).b]

    def signals(self, t: Scalar, state: Tree, model: AbstractModel, orders: Sequence[int]) -> Named:
        return by_name(self.loops.names, map(OutputLoop.signals, self.loops, state))


class NonlinearMFC(AbstractLaw):
    """MFC in its classical form: u = u* + ũ, with a copy of the nonlinear model in the model loop.

        B* u* = −a* + y_d⁽ⁿ⁾ − kᵀ (ξ* − ξ_d)
        B ũ   = −ã − k̃ᵀ (ξ − ξ*),    ã = a − a* + (B − B*) u*

    The state is the copy's, and starts at the estimate of the plant's. From the same start, the efficient form has
    the same input.
    """

    feedback: Channels[HighGain]
    k: Channels[Scalars] = model_gain()
    hedge: Channels[Scalar | None] = hedge_field()

    @classmethod
    def of(cls, gains: Channels[HighGain]) -> Self:
        return cls(gains, gains.of((math.nan,) * gain.order for gain in gains), Channels.alike(gains.names, None))

    @property
    def state_names(self) -> str:
        return "x_star"

    @property
    def _orders(self) -> list[int]:
        return [len(k) for k in self.k]

    def initial_state(self, model: AbstractModel, estimate: Tree, desired: Rows) -> Tree:
        return estimate

    def __call__(
        self, t: Scalar, state: Tree, model: AbstractModel, estimate: Tree, desired: Rows
    ) -> tuple[Scalars, Tree]:
        xi, a, b = normal_forms(model, t, estimate, self._orders)
        xi_star, a_star, b_star = normal_forms(model, t, state, self._orders)
        v_star = map(state_feedback, self.k, xi_star, desired)
        u_star = solved(b_star, [-a_star[i] + desired[i][-1] + v for i, v in enumerate(v_star)])
        demands = []
        for i, feedback in enumerate(self.feedback):
            a_tilde = a[i] - a_star[i] + dot([x - x_star for x, x_star in zip(b[i], b_star[i], strict=True)], u_star)
            v_tilde, _ = feedback(xi[i], xi_star[i], ())
            demands.append(-a_tilde + v_tilde)
        u = tuple(star + tilde for star, tilde in zip(u_star, solved(b, demands), strict=True))
        return u, model.nominal_rate(t, state, for_user(u_star))

    def commanded_rate(
        self, t: Scalar, state: Tree, model: AbstractModel, estimate: Tree, rate: Tree, commands: Commands
    ) -> Tree:
        """The hedge adds to the copy's inputs, so that each y⁽ⁿ⁾ gains hedge · (B (c − u))ᵢ."""
        if all(hedge is None for hedge in self.hedge):
            return rate
        b, b_star = self.inverted(t, state, model, estimate)
        hedges = [0.0 if hedge is None else hedge for hedge in self.hedge]
        columns = [solved(b_star, list(map(operator.mul, hedges, column))) for column in zip(*b, strict=True)]
        added = [dot(row, [command.shortfall for command in commands]) for row in zip(*columns, strict=True)]
        held_back, free = (model.nominal_rate(t, state, for_user(u)) for u in (added, [0.0] * len(b)))
        return jax.tree.map(lambda own, with_it, without: own + (with_it - without), rate, held_back, free)

    def inverted(self, t: Scalar, state: Tree, model: AbstractModel, estimate: Tree) -> Sequence[Rows]:
        return [normal_forms(model, t, x, self._orders).b for x in (estimate, state)]

    def signals(self, t: Scalar, state: Tree, model: AbstractModel, orders: Sequence[int]) -> Named:
        return by_name(self.k.names, [{"y_model": xi[0]} for xi in normal_forms(model, t, state, orders).xi])


class PID(AbstractController):
    """u = offset + k_p e + I + k_d (ẏ_d − ẏ_f), with e = y_d − y and ẏ_f = (y − y_f) / filter. It uses no model.

    İ = k_i e + anti_windup (c − u). The state holds I if there is a k_i, and y_f if there is a k_d.
    """

    k_p: Scalar = parameter(1.0, name="pid_kp")
    k_i: Scalar | None = optional(0.0, name="pid_ki")
    k_d: Scalar | None = optional(0.0, name="pid_kd")
    filter: Scalar = parameter(0.01, name="pid_filter", unit="s", above=0)
    anti_windup: Scalar = parameter(math.nan, name="pid_anti_windup", unit="1/s", at_least=0)
    offset: Scalar = parameter(0.0, name="pid_offset")
    sample_time: Scalar | None = None

    measures_only_y: ClassVar = True

    def with_sample_time(self, sample_time: Scalar) -> Self:
        return dataclasses.replace(self, sample_time=sample_time)

    def initial_state(self, model: AbstractModel, estimate: Scalar, desired: Scalars) -> Named:
        state = {}
        if self.k_i is not None:
            state["integral"] = 0.0
        if self.k_d is not None:
            state["filtered"] = estimate
        return state

    def __call__(
        self, t: Scalar, state: Named, model: AbstractModel, estimate: Scalar, desired: Scalars
    ) -> tuple[Scalar, Named]:
        error = desired[0] - estimate
        u, rate = self.offset + self.k_p * error, {}
        if self.k_i is not None:
            rate["integral"] = self.k_i * error
            u += state["integral"]
        if self.k_d is not None:
            rate["filtered"] = (estimate - state["filtered"]) / self.filter
            u += self.k_d * (desired[1] - rate["filtered"])
        return u, rate

    def commanded_rate(
        self, t: Scalar, state: Named, model: AbstractModel, estimate: Scalar, rate: Named, command: Command
    ) -> Named:
        if self.k_i is None:
            return rate
        # By default the integral follows the limit within the integral time, but not within the filter's or a sample's.
        shortest = self.filter if self.sample_time is None else jnp.maximum(self.filter, self.sample_time)
        time = jnp.maximum(jnp.abs(self.k_p), jnp.abs(self.k_i) * shortest)
        usual = jnp.abs(self.k_i) / jnp.where(time > 0, time, 1.0)
        given = jnp.where(self.k_i == 0, 0.0, self.anti_windup)
        tracking = jnp.where(jnp.isnan(self.anti_windup), usual, given)
        return rate | {"integral": rate["integral"] + tracking * command.shortfall}

    def advanced(self, past: Past, estimate: Scalar | None, command: Command) -> Named:
        state = {}
        if self.k_i is not None:
            state["integral"] = past.part("integral").summed()
        if self.k_d is not None:
            state["filtered"] = past.part("filtered").integrated()
        return state

    def absorbing(self, state: Named, shift: Scalar) -> Named:
        if self.k_i is None:
            return state
        return state | {"integral": state["integral"] + jnp.where(self.k_i == 0, 0.0, shift)}
