"""The control laws, for any relative degree n.

To add one, write a subclass of `AbstractController` here, and give it a name in `built_in`. A law that only combines
the parts of `LinearisingLaw` in another way needs just the name.
"""

import dataclasses
import math
from typing import ClassVar, Self

import jax
import jax.numpy as jnp

from mfcjax.controllers.feedback import PI, HighGain, ModelLoop, hedge_field, model_gain, state_feedback
from mfcjax.controllers.observer import Observer
from mfcjax.systems.controller import AbstractController, Command, Past
from mfcjax.systems.parameters import optional, parameter
from mfcjax.systems.plant import AbstractModel, NormalForm
from mfcjax.systems.types import Named, Scalar, Scalars, Tree


def built_in(gain: HighGain, pi: PI | None) -> dict[str, AbstractController]:
    """The laws that every scenario has, by name, and the PI designs if there are gains for them."""
    model_loop, observer = ModelLoop.of_order(len(gain.k)), Observer.of_order(len(gain.k))
    laws: dict[str, AbstractController] = {
        "mfc": LinearisingLaw(model_loop, gain),
        "mfc_nonlinear": NonlinearMFC(gain, model_loop.k),
        "single_loop": LinearisingLaw(None, gain),
    }
    if pi is not None:
        laws["mfc_pi"] = LinearisingLaw(model_loop, pi)
        laws["single_loop_pi"] = LinearisingLaw(None, pi)
    laws["mfc_observer"] = LinearisingLaw(model_loop, gain, observer)
    laws["single_loop_observer"] = LinearisingLaw(None, gain, observer)
    laws["pid"] = PID()
    return laws


class LinearisingLaw(AbstractController):
    """u = (−a + y_d⁽ⁿ⁾ + v* + ṽ) / b: the paper's feedback linearisation, with a choice for each term.

    - With a `model_loop` it is MFC in its efficient form: v* = −kᵀ (ξ* − ξ_d). Without one it is the single loop, in
      which ξ* is ξ_d and v* is 0.
    - The `feedback` makes ṽ from ξ − ξ*. `HighGain` is the paper's ṽ = −k̃ᵀ (ξ − ξ*).
    - With an `observer`, ξ and a are its estimates from y alone, and b is a constant. The single loop is then linear
      active disturbance rejection control (ADRC). Without one, all three come from the model.

    The state is (ξ*, the feedback's integral, the observer's z). That of a part which is absent is ().
    """

    model_loop: ModelLoop | None
    feedback: HighGain | PI
    observer: Observer | None = None

    state_names: ClassVar = ("xi_star", "integral", "z")

    @property
    def measures_only_y(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.observer is not None

    def with_initial_gain(self, b: Scalar) -> Self:
        if self.observer is None:
            return self
        assert isinstance(self.feedback, HighGain), "the observer's default poles follow a high gain's"
        return dataclasses.replace(self, observer=self.observer.with_defaults(b, self.feedback))

    def _normal_form(self, t: Scalar, z: Scalars, model: AbstractModel, estimate: Tree, order: int) -> NormalForm:
        if self.observer is None:
            return model.normal_form(t, estimate, order)
        return self.observer.normal_form(z)

    def initial_state(self, model: AbstractModel, estimate: Tree, desired: Scalars) -> Tree:
        xi_star, z = (), ()
        if self.observer is not None:
            z = self.observer.initial_state(estimate)
        if self.model_loop is not None:
            xi = self._normal_form(0.0, z, model, estimate, len(desired) - 1).xi
            xi_star = self.model_loop.initial_state(xi, desired)
        return xi_star, self.feedback.initial_state(), z

    def __call__(
        self, t: Scalar, state: Tree, model: AbstractModel, estimate: Tree, desired: Scalars
    ) -> tuple[Scalar, Tree]:
        xi_star, integral, z = state
        xi, a, b = self._normal_form(t, z, model, estimate, len(desired) - 1)
        if self.model_loop is None:
            target, xi_star_rate = desired[:-1], ()
            feedforward = desired[-1]
        else:
            target, xi_star_rate = xi_star, self.model_loop.rate(xi_star, desired)
            feedforward = xi_star_rate[-1]  # y_d⁽ⁿ⁾ + v*
        v_tilde, integral_rate = self.feedback(xi, target, integral)
        u = (-a + feedforward + v_tilde) / b
        z_rate = () if self.observer is None else self.observer.rate(z, estimate)
        return u, (xi_star_rate, integral_rate, z_rate)

    def commanded_rate(
        self, t: Scalar, state: Tree, model: AbstractModel, estimate: Tree, rate: Tree, command: Command
    ) -> Tree:
        _, _, z = state
        xi_star_rate, integral_rate, z_rate = rate

        def shortfall() -> Scalar:
            """b (c − u). Most loops have no use for it, and are spared a second trace of the model."""
            return self._normal_form(t, z, model, estimate, self.feedback.order).b * command.shortfall

        if self.model_loop is not None and self.model_loop.hedge is not None:
            xi_star_rate = self.model_loop.hedged(xi_star_rate, shortfall())
        if isinstance(self.feedback, PI) and self.feedback.anti_windup is not None:
            integral_rate = self.feedback.unwound(integral_rate, shortfall())
        if self.observer is not None:
            z_rate = self.observer.driven(z_rate, command.clipped)
        return xi_star_rate, integral_rate, z_rate

    def advanced(self, past: Past, estimate: Tree | None, command: Command) -> Tree:
        xi_star, integral = past.part(0).integrated(), past.part(1).summed()
        _, _, z = past.state
        if self.observer is not None:
            z = self.observer.advanced(z, estimate, command.clipped, past.duration)
        return xi_star, integral, z

    def absorbing(self, state: Tree, shift: Scalar) -> Tree:
        """The estimate of a takes up the bump, or else the integral, or else y*."""
        xi_star, integral, z = state
        if self.observer is not None:
            z = (*z[:-1], z[-1] + shift)
        elif isinstance(self.feedback, PI):
            integral = integral + shift
        elif self.model_loop is not None:
            # y* acts on u through both loops, with opposite signs. Where they nearly cancel, it would have to go far.
            is_high_gain = self.feedback.scaled()[0] >= 2 * self.model_loop.k[0]
            xi_star = (xi_star[0] + jnp.where(is_high_gain, shift, 0.0), *xi_star[1:])
        return xi_star, integral, z

    def signals(self, t: Scalar, state: Tree, model: AbstractModel, order: int) -> Named:
        xi_star, _, z = state
        signals = {}
        if self.model_loop is not None:
            signals |= {"y_model": xi_star[0]}
        if self.observer is not None:
            signals |= {"y_hat": z[0], "a_hat": z[-1]}
        return signals


class NonlinearMFC(AbstractController):
    """MFC in its classical form: u = u* + ũ, with a copy of the nonlinear model in the model loop.

        u* = (−a* + y_d⁽ⁿ⁾ − kᵀ (ξ* − ξ_d)) / b*
        ũ  = (−ã − k̃ᵀ (ξ − ξ*)) / b,    ã = a − a* + (b − b*) u*

    The state is the copy's, and starts at the estimate of the plant's. From the same start, the efficient form has
    the same input.
    """

    feedback: HighGain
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
        v_tilde, _ = self.feedback(xi, xi_star, ())
        u_tilde = (-a_tilde + v_tilde) / b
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
