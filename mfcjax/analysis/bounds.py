"""Guaranteed precision: Theorem 1, and the tighter peak-to-peak bound that docs/paper.md derives."""

import dataclasses
import functools
import inspect
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from mfcjax.base.errors import InputError, NoGuarantee, unknown
from mfcjax.controllers.feedback import companion, is_hurwitz
from mfcjax.scenario import Scenario
from mfcjax.systems.loop import ClosedLoop
from mfcjax.systems.parameters import places
from mfcjax.systems.piecewise import in_order
from mfcjax.systems.types import Scalar

Method = Literal["theorem", "peak_to_peak", "peak_to_peak_output"]
METHODS: tuple[Method, ...] = ("theorem", "peak_to_peak", "peak_to_peak_output")
COVERED = frozenset({"mfc", "mfc_nonlinear", "single_loop"})  # the controllers that the theorem is about
_STATES, _DECADES, _ROUNDING = 4096, 12, 1e-9  # of the search for a mismatch


def _balanced(k: Float[np.ndarray, " n"]) -> tuple[Float[np.ndarray, " n"], float]:
    """The gain of the same loop in a unit of time that brings its poles near 1, and that unit.

    In microseconds or hours the entries of k span so many decades that matrix functions lose all their digits.
    """
    unit = float(k[0]) ** (-1 / len(k))
    return k * unit ** np.arange(len(k), 0, -1), unit


def impulse_norms(k: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
    """‖gᵢ‖₁ = ∫|gᵢ| dt for the impulse responses g = exp((A − B kᵀ) t) B.

    The integral of g over a stretch is exact, so only the stretches in which it changes sign need care.
    """
    from scipy.linalg import expm

    k, unit = _balanced(k)
    a = companion(k)
    poles = np.linalg.eigvals(a)
    g, total, t, inverse = np.eye(len(k))[-1], np.zeros(len(k)), 0.0, np.linalg.inv(a)
    while (alive := poles[poles.real * t > -40]).size:
        h = 0.02 / np.abs(alive).max()
        states, jump = g[None], expm(a * h)
        for _ in range(12):
            states, jump = np.vstack([states, states @ jump.T]), jump @ jump
        before, after = states[:-1], states[1:]
        turns = before * after < 0
        crossing = h / 2 * (before**2 + after**2) / np.where(turns, np.abs(after - before), 1)
        total += np.maximum(np.abs((after - before) @ inverse.T), np.where(turns, crossing, 0)).sum(0)
        g, t = states[-1], t + h * len(before)
    return total * unit ** np.arange(len(k), 0, -1)


@dataclasses.dataclass(frozen=True)
class Guarantee:
    """Ultimate bounds on the tracking error, for a perturbation with |Δ| ≤ delta + lipschitz ‖ξ‖.

    `r_d` bounds ‖ξ_d‖. One bound for each of |y_d|, |ẏ_d|, … makes the peak-to-peak bounds tighter.
    The methods `theorem` and `peak_to_peak` bound ‖ξ − ξ_d‖; `peak_to_peak_output` bounds |y − y_d|.
    """

    k: Sequence[float]
    delta: float
    lipschitz: float
    r_d: float | Sequence[float]

    def __post_init__(self) -> None:
        k, rest = np.asarray(self.k, float), np.hstack([self.delta, self.lipschitz, self.r_d])
        if k.ndim != 1 or not k.size or not np.isfinite(k).all() or not is_hurwitz(k):
            raise NoGuarantee(f"A − B kᵀ must be Hurwitz, and for k = {self.k} it is not. See gains_from_poles.")
        if not ((rest >= 0) & np.isfinite(rest)).all() or np.shape(self.r_d) not in ((), k.shape):
            raise InputError(f"delta, lipschitz and r_d must be finite and at least 0, and r_d one number or {k.size}.")

    @functools.cached_property
    def _lyapunov(self) -> tuple[float, float]:
        """c = 2 ‖P B‖ and p = √(λ_max / λ_min)."""
        from scipy.linalg import solve_continuous_lyapunov

        k, unit = _balanced(np.asarray(self.k, float))
        sizes = unit ** -np.arange(len(k), dtype=float)  # of each ξᵢ, per balanced one
        balanced, outer = solve_continuous_lyapunov(companion(k).T, -unit * np.diag(sizes**2)), np.outer(sizes, sizes)
        p, inverse = balanced / outer, np.linalg.inv(balanced) * outer
        return 2 * float(np.linalg.norm(p[:, -1])), math.sqrt(np.linalg.norm(p, 2) * np.linalg.norm(inverse, 2))

    @functools.cached_property
    def _norms(self) -> Float[np.ndarray, " n"]:
        return impulse_norms(np.asarray(self.k, float))

    def precision(self, epsilon: float, method: Method = "theorem") -> float:
        """The ultimate bound that this ε guarantees. It is infinite where ε is too large for any."""
        if method not in METHODS:
            raise unknown("method", method, METHODS)
        if not epsilon > 0:
            raise InputError(f"epsilon must be above 0, but is {epsilon}.")
        delta, lipschitz, r_d = self.delta, self.lipschitz, float(np.linalg.norm(self.r_d))
        if method == "theorem":
            c, p = self._lyapunov
            room = 1 / epsilon - c * lipschitz
            return p * c * (delta + lipschitz * r_d) / room if room > 0 and epsilon < 1 else math.inf
        gains = epsilon ** np.arange(len(self.k), 0, -1) * self._norms
        gain = float(np.linalg.norm(gains))
        if lipschitz * gain >= 1:
            return math.inf
        # The largest S with S = δ + L ‖r_d + S·gains‖, which is a quadratic in S.
        overlap = float(gains @ np.asarray(self.r_d)) if np.ndim(self.r_d) else gain * r_d
        a, b = 1 - (lipschitz * gain) ** 2, delta + lipschitz**2 * overlap
        largest = (b + math.sqrt(max(b * b - a * (delta**2 - (lipschitz * r_d) ** 2), 0))) / a
        return largest * (gain if method == "peak_to_peak" else float(gains[0]))

    def epsilon(self, precision: float, method: Method = "theorem") -> float:
        """The largest ε up to 1 that guarantees this precision."""
        from scipy.optimize import bisect

        if not precision >= 1e-30:
            raise InputError(f"precision must be at least 1e-30, but is {precision}.")
        if self.precision(1 - 1e-12, method) <= precision:
            return 1.0

        def side(log_epsilon: float) -> int:
            return -1 if self.precision(math.exp(log_epsilon), method) <= precision else 1

        return math.exp(bisect(side, -700, 0))  # pyright: ignore


def _reference_bounds(loop: ClosedLoop) -> tuple[float, ...]:
    if loop.initial_state().reference[0]:
        raise NoGuarantee("The reference depends on the run, so its bound is not known beforehand. Give `r_d`.")
    knots = np.concatenate([[0.0, loop.t_end], *loop.breakpoints()])
    knots = np.unique(np.clip(knots, 0, loop.t_end))
    fractions = np.linspace(0, 1, max(100_000 // len(knots), 8) + 1)
    times = (knots[:-1, None] + np.diff(knots)[:, None] * fractions).ravel()
    measured = loop.exactly_measured(0.0, loop.initial_state().plant)
    desired = jax.jit(jax.vmap(lambda t: jnp.array(loop.desired(t, ({},), measured)[0][:-1])))(times)
    return tuple(np.abs(desired).max(0).tolist())


def configured(scenario: Scenario, set: Mapping[str, Any]) -> tuple[ClosedLoop, dict[str, Any]]:
    """The loop with these values, and the value of each of its parameters."""
    given = {name: scenario.check(name, value) for name, value in set.items() if name != "controller"}
    loop, _ = scenario.configure(scenario.template(set.get("controller", "mfc"), given), given, np)
    if not in_order(loop):
        raise InputError("With these values the switching times do not ascend. Put them in order.")
    defaults = {name: p.default for name, p in scenario.parameters.items()}
    return loop, defaults | given | {place.name: place.leaf for place in places(loop)}


def _terms(loop: ClosedLoop, t: Scalar, plant: Any, observer: Any) -> Float[Array, "2 order+1"]:
    """ξ and b, of the plant and as the controller computes them."""
    (order,) = loop.orders

    def highest_rate(u: Scalar) -> Scalar:
        rate = {name: jnp.asarray(value, float) for name, value in loop.plant.rate(t, plant, u).items()}
        return jax.jvp(lambda x: loop.plant.external_state(t, x, order)[-1], (plant,), (rate,))[1]

    true = [*loop.plant.external_state(t, plant, order), jax.jvp(highest_rate, (0.0,), (1.0,))[1]]
    xi, _, b = loop.model.normal_form(t, loop.model.estimate(loop.exactly_measured(t, plant), observer), order)
    return jnp.array([true, [*xi, b]], float)


@eqx.filter_jit
@functools.partial(eqx.filter_vmap, in_axes=(None, 0, 0))
def _compare(loop: ClosedLoop, t: Any, offset: Any) -> tuple[Array, Array]:
    """The terms at this offset from the initial state, and the size by which their rounding is judged."""
    start, unravel = ravel_pytree(loop.initial_state()[:2])
    x = start + offset

    def terms(x: Array) -> Array:
        return _terms(loop, t, *unravel(x))

    contributions = jnp.abs(jax.jacfwd(terms)(x) * x).sum(-1)  # of each state, which may cancel
    return terms(x), (jnp.abs(terms(x)) + contributions).sum(0)


def mismatch(loop: ClosedLoop) -> str | None:
    """The reason why the theorems do not apply, if the model has not the plant's normal form.

    They allow the two to differ in a alone. A mismatch in ξ is a disturbance that the input does not meet, and one in b
    makes Δ grow with the input. Both are looked for at many states, at every distance from the initial one.
    """
    states = jax.tree.leaves(eqx.filter_eval_shape(ClosedLoop.initial_state, loop)[:2])
    rng, shape = np.random.default_rng(0), (_STATES, len(states))
    offsets = rng.normal(size=shape) * 10 ** rng.uniform(-_DECADES, _DECADES, shape)
    offsets[0] = 0
    terms, sizes = map(np.asarray, _compare(loop, np.linspace(0, loop.t_end, _STATES), offsets))
    with np.errstate(invalid="ignore"):  # a state at which the equations have no value shows nothing
        differs = np.abs(terms[:, 0] - terms[:, 1]) > _ROUNDING * sizes
    if not differs.any():
        return None
    term = int(differs.any(0).argmax())
    state = differs[:, term].argmax()
    true, believed = terms[state, :, term]
    found = f"{believed:.10g} where the plant's is {true:.10g}, at {'some' if state else 'the initial'} state"
    if term < loop.orders[0]:
        return (
            f"The model's ξ is not the plant's: its ξ{term + 1} is {found}. The theorem covers only a "
            "perturbation that enters with the input. Simulate this loop instead."
        )
    return (
        f"The model's b is {found}, so Δ grows with the input, and no bound δ + L_Δ ‖ξ‖ covers it. Study the "
        "loop's stability_margin instead."
    )


def _obstacles(scenario: Scenario, loop: ClosedLoop, values: Mapping[str, Any], k: Sequence[float]) -> Iterator[str]:
    """The reasons why the theorem does not apply to this loop."""
    if loop.unit.sample_time is not None:
        yield "The theorem is about a continuous controller, and this one is sampled."
    if any(value for name, value in values.items() if name.startswith("bias.")):
        yield "The theorem needs exact measurements, and these are biased."
    if np.isfinite(np.array([loop.plant.saturation(), values["actuator.min"], values["actuator.max"]], float)).any():
        yield "With a limit on the input, the clipped part of u is a perturbation that no δ bounds."
    if loop.actuator[0].lag is not None:
        yield "The theorem has no actuator: its lag makes Δ depend on the input."
    if loop.orders != loop.plant_orders:
        yield "The model's relative degree is lower than the plant's, and the theorem allows them to differ in a alone."
    model_k = np.array([values.get(f"mcl_k{i + 1}", math.nan) for i in range(scenario.order)])
    if not is_hurwitz(np.where(np.isnan(model_k), k, model_k)):
        yield "The model loop's gain is not Hurwitz."
    if scenario.warnings:
        yield f"The theorem's premises fail. {' '.join(scenario.warnings)}"
    if reason := mismatch(loop):
        yield reason


def _perturbation_bound(loop: ClosedLoop, region: Mapping[str, float]) -> tuple[float, float]:
    """The plant's own δ and Lipschitz constant."""
    accepted = list(inspect.signature(loop.plant.perturbation_bound).parameters)[1:]
    if wrong := region.keys() - accepted:
        raise unknown("key in region:", min(wrong), accepted or ["none, for this plant"])
    return loop.plant.perturbation_bound(loop.model, **region)


def guarantee(
    scenario: Scenario,
    set: Mapping[str, Any] | None = None,
    *,
    delta: float | None = None,
    lipschitz: float | None = None,
    r_d: float | Sequence[float] | None = None,
    region: Mapping[str, float] | None = None,
) -> Guarantee:
    """The guarantee for a scenario. What is not given is worked out from its plant and its reference.

    `region` narrows the set on which δ holds, such as `{"max_slip": 0.03}` for the car; the guarantee then holds only
    while a run stays there. It raises `NoGuarantee`, with the reason, where the theorem does not apply.
    """
    if len(scenario.inputs) > 1:
        raise NoGuarantee(
            f"The theorems are about one input and one output, and this plant has {len(scenario.inputs)} of each. "
            "Simulate it instead, with a sweep or a Monte Carlo study."
        )
    controller = (set or {}).get("controller", "mfc")
    if controller in scenario.controllers and controller not in COVERED:
        raise NoGuarantee(
            f"The theorem is about high-gain feedback of the whole of ξ, and {controller} is another law."
        )
    loop, values = configured(scenario, set or {})
    k = [float(values[f"k{i + 1}"]) for i in range(scenario.order)]
    if reason := next(_obstacles(scenario, loop, values, k), None):
        raise NoGuarantee(reason)
    if delta is None or lipschitz is None:
        own = _perturbation_bound(loop, region or {})
        delta, lipschitz = own[0] if delta is None else delta, own[1] if lipschitz is None else lipschitz
    return Guarantee(k, delta, lipschitz, _reference_bounds(loop) if r_d is None else r_d)
