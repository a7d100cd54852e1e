"""Put runs of like cost into the same block. A block takes as long as its slowest run."""

import itertools

import numpy as np
from jaxtyping import Float, Int

WORTHWHILE = 1024  # runs
_PILOT_SHARE = 16


def pilot(count: int, lanes: int) -> tuple[Int[np.ndarray, " pilot"], Int[np.ndarray, " rest"]]:
    """Whole blocks of runs to solve first, picked at random since a grid is periodic, and the others."""
    shuffled = np.random.default_rng(0).permutation(count)
    size = max(count // _PILOT_SHARE // lanes, 2) * lanes
    return np.sort(shuffled[:size]), shuffled[size:]


def by_cost(
    columns: Float[np.ndarray, "varied runs"],
    solved: Int[np.ndarray, " pilot"],
    steps: Float[np.ndarray, " pilot"],
    rest: Int[np.ndarray, " rest"],
) -> Int[np.ndarray, " rest"]:
    """`rest`, the dearest first, by a quadratic fit of the pilot's log(steps) to the varied parameters."""
    x = np.nan_to_num(columns).clip(-1e100, 1e100)
    x = np.array([np.log(row) if row.min() > 0 else row for row in x])
    x = (x - x.mean(1, keepdims=True)) / (x.std(1, keepdims=True) + 1e-300)
    pairs = itertools.combinations_with_replacement(x, 2) if len(x) <= 8 else zip(x, x, strict=True)
    features = np.array([np.ones(x.shape[1]), *x, *(a * b for a, b in pairs)])
    known = features[:, solved]
    # einsum, not BLAS: its threads would spin on the cores that the kernels need.
    gram = np.einsum("in,jn->ij", known, known) + 1e-6 * np.eye(len(known))
    weights = np.linalg.solve(gram, np.einsum("in,n->i", known, np.log(steps + 1)))
    return rest[np.argsort(-np.einsum("i,in->n", weights, features)[rest])]
