"""Many least-squares searches at once, by Levenberg and Marquardt's method within the unit cube.

SciPy's `least_squares` asks for one point at a time. These searches share each call of the batch and nothing else, and
the windows' own unknowns are eliminated piece by piece, so that a step's cost is linear in the log's length.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from mfcjax.fitting.problem import Own, Problem, Shared

_FIRST_DAMPING = 1e-2
_LEAST_DAMPING = 1e-13
_MOST_DAMPING = 1e6
_OWN_DAMPING = 1e-3  # an initial state acts almost linearly, so it gets this part of the damping
_LEAST_GAIN = 1e-3  # of one sample's share in the cost: such a step moves by a thirtieth of a standard error
_SAME_PLACE = 1e-3  # in the cube: two searches so near are merged
_LEAST_STEP = 1e-9  # in the cube

# A search is abandoned when all three hold.
_ABANDON_COST = 2.0  # its cost is above so many times the best
_ABANDON_GAIN = 0.01  # a step gains less than this part of it
_ABANDON_AFTER = 15  # it has taken more than so many steps

Products = Float[np.ndarray, "n pieces columns columns"]


class Searches(NamedTuple):
    z: Shared
    own: Own
    products: Products
    damping: Float[np.ndarray, " n"]
    iterations: Int[np.ndarray, " n"]
    is_open: Bool[np.ndarray, " n"]
    leader: Int[np.ndarray, " n"]  # the search that this one has run into, or else itself

    @classmethod
    def at(cls, problem: Problem, z: Shared, own: Own) -> "Searches":
        products, count = problem.products(z, own), len(z)
        is_open = np.isfinite(_cost(products))
        damping = np.full(count, _FIRST_DAMPING)
        return cls(z.copy(), own.copy(), products, damping, np.zeros(count, int), is_open, np.arange(count))

    def reopened(self, problem: Problem) -> "Searches":
        """From where they have ended, on a problem with other weights. One that has run into another stays with it."""
        ends = self.ends
        fresh = Searches.at(problem, self.z[ends], self.own[ends])
        return fresh._replace(is_open=fresh.is_open & (ends == fresh.leader), leader=ends.copy())

    @property
    def cost(self) -> Float[np.ndarray, " n"]:
        """The sum of squares. It is infinite for a start that cannot be simulated."""
        return _cost(self.products)

    @property
    def ends(self) -> Int[np.ndarray, " n"]:
        """The search at whose end each one has ended."""
        ends = self.leader
        while (ends != self.leader[ends]).any():
            ends = self.leader[ends]
        return ends


def _piece_costs(products: Products) -> Float[np.ndarray, "n pieces"]:
    return np.where(np.isfinite(products).all((-1, -2)), products[..., -1, -1], np.inf)


def _cost(products: Products) -> Float[np.ndarray, " n"]:
    return _piece_costs(products).sum(1)


def _own_response(products: Products, shared: int, damping: np.ndarray) -> Float[np.ndarray, "n pieces own columns"]:
    """The own unknowns' step is minus this, times the other columns' weights."""
    rows = products[..., shared:-1, :]
    block, identity = rows[..., shared:-1], np.eye(rows.shape[-2])
    diagonal = np.diagonal(block, axis1=-1, axis2=-2)
    added = np.where(diagonal > 0, (damping[..., None] + _LEAST_DAMPING) * diagonal, 1.0)
    return np.linalg.solve(block + added[..., None] * identity, rows)


def _within_cube(hessian: np.ndarray, gradient: np.ndarray, z: np.ndarray) -> Float[np.ndarray, " shared"]:
    """The step to the lowest point of this quadratic."""
    curvatures, axes = np.linalg.eigh(hessian)
    roots = np.sqrt(np.maximum(curvatures / curvatures.max(), _LEAST_DAMPING))
    target = -axes.T @ gradient / curvatures.max() / roots
    step = axes @ (target / roots)
    if ((z + step >= 0) & (z + step <= 1)).all():
        return step
    from scipy.optimize import lsq_linear

    size = np.linalg.norm(target)  # its tolerances are absolute
    return size * lsq_linear(roots[:, None] * axes.T, target / size, (-z / size, (1 - z) / size), "bvls", 1e-15).x


def _step(products: Products, z: Shared, damping: np.ndarray) -> tuple[Shared, Own, Float[np.ndarray, " n"]]:
    """In the shared and in the own unknowns, and what it would gain if the problem were linear."""
    shared = z.shape[1]
    response = _own_response(products, shared, _OWN_DAMPING * damping[:, None])
    reduced = (products - products[..., shared:-1] @ response).sum(1)
    step = np.zeros_like(z)
    for i, (hessian, gradient) in enumerate(zip(reduced[:, :shared, :shared], reduced[:, :shared, -1], strict=True)):
        if np.trace(hessian) > 0:
            step[i] = _within_cube(hessian + damping[i] * np.trace(hessian) / shared * np.eye(shared), gradient, z[i])
    own_step = -np.einsum("npos,ns->npo", response[..., :shared], step) - response[..., -1]
    pieces = own_step.shape[:2]
    weights = np.concatenate([np.broadcast_to(step[:, None], (*pieces, shared)), own_step, np.ones((*pieces, 1))], -1)
    return step, own_step, _cost(products) - np.einsum("npi,npij,npj->n", weights, products, weights)


def _advance(problem: Problem, searches: Searches) -> None:
    """Each open search tries one step."""
    live = np.flatnonzero(searches.is_open)
    before, damping = searches.cost[live], searches.damping[live]
    step, own_step, predicted = _step(searches.products[live], searches.z[live], damping)
    z, own = np.clip(searches.z[live] + step, 0, 1), searches.own[live] + own_step
    products = problem.products(z, own)
    gained = before - _cost(products)
    is_better = gained > 0
    taken = live[is_better]
    searches.z[taken], searches.own[taken], searches.products[taken] = z[is_better], own[is_better], products[is_better]

    factor = np.select([~is_better, gained > 0.75 * predicted, gained > 0.25 * predicted], [6.0, 0.1, 0.5], 2.0)
    searches.damping[live] = np.maximum(damping * factor, _LEAST_DAMPING)
    searches.iterations[live] += 1

    # A step may be small only because it is damped. That it fails, or that an undamped one gains little, is the end.
    negligible = _LEAST_GAIN * before / problem.pieces.is_sample.sum()
    undamped = _step(searches.products[live], searches.z[live], np.full(len(live), 1e3 * _LEAST_DAMPING))[2]
    is_stuck = (predicted < negligible) | (np.abs(step).max(1, initial=0) < _LEAST_STEP) | (damping > _MOST_DAMPING)
    is_abandoned = (before > _ABANDON_COST * searches.cost.min()) & (searches.iterations[live] > _ABANDON_AFTER)
    is_abandoned &= is_better & (gained < _ABANDON_GAIN * before)
    searches.is_open[live] = ~((undamped < negligible) | (is_stuck & ~is_better) | is_abandoned)


def _merge(searches: Searches) -> None:
    """Of two searches in one place, the better goes on for both."""
    cost = searches.cost
    for i in np.flatnonzero(searches.is_open):
        is_ahead = (np.abs(searches.z - searches.z[i]).max(1) < _SAME_PLACE) & (cost < cost[i])
        if is_ahead.any():
            searches.leader[i], searches.is_open[i] = np.where(is_ahead, cost, np.inf).argmin(), False


def descend(
    problem: Problem, searches: Searches, iterations: int, after_step: Callable[[Searches], None] = lambda _: None
) -> Searches:
    """Those that are still open afterwards ran out of `iterations`."""
    while searches.is_open.any() and searches.iterations.max() < iterations:
        _advance(problem, searches)
        _merge(searches)
        after_step(searches)
    return searches


def settled(problem: Problem, z: Shared, own: Own, iterations: int) -> Own:
    """The own unknowns that suit each `z`. Every piece is a search of its own."""
    if not problem.own:
        return own
    products, damping = problem.products(z, own), np.full(own.shape[:2], _OWN_DAMPING * _FIRST_DAMPING)
    for _ in range(iterations):
        costs = _piece_costs(products)
        usable = np.where(np.isfinite(costs)[..., None, None], products, 0.0)
        moved = own - _own_response(usable, problem.size, damping)[..., -1]
        tried = problem.products(z, moved)
        is_better = _piece_costs(tried) < costs
        own = np.where(is_better[..., None], moved, own)
        products = np.where(is_better[..., None, None], tried, products)
        damping = np.where(is_better, damping / 10, np.minimum(damping * 100, _MOST_DAMPING))
        if not (np.abs(np.minimum(_piece_costs(tried), 1e300) / np.clip(costs, 1e-300, 1e300) - 1) > 1e-6).any():
            break
    return own
