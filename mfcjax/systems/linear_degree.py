"""The relative degree of a linear system, whose leading terms may be no more than the rounding of a conversion.

A term is weighed at the system's highest frequency: that of its fastest pole, open or under unit feedback. So the unit
of time has no bearing on it.
"""

import numpy as np
from jaxtyping import Bool, Float

from mfcjax.base.errors import InputError

Coefficients = Float[np.ndarray, " n"]

NO_PATH = "The input of this linear system never reaches its output. Check its numerator, or B and C."

# Leading terms, as a part of the next one:
_NEGLIGIBLE = 1e-11  # they are left out
_DOUBTFUL = 1e-6  # they may or may not be true
_SMALL = 1e-3  # the same, if a conversion's rounding can be as large as they are

# A coefficient, in times the rounding that is expected of a conversion:
_ROUNDING = 100  # it is that rounding
_SPOILT = 1e4  # it has too few right digits
_ILL_CONDITIONED = 1e8  # it may be the rounding of a state space in awkward coordinates


def _leading_parts(sizes: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
    """For each term, the largest of those before it, as a part of itself. It is infinite for a term that is 0."""
    before = np.append(0.0, np.maximum.accumulate(sizes)[:-1])
    return np.divide(before, sizes, out=np.full(len(sizes), np.inf), where=sizes > 0)


def _first_to_count(sizes: Float[np.ndarray, " n"], least: int = 0) -> tuple[int, Float[np.ndarray, " n"]]:
    """The first term from `least` on that is not negligible, and the `_leading_parts` of those after it, else ∞."""
    first = max(least, int(np.flatnonzero(_leading_parts(sizes) < _NEGLIGIBLE)[-1]))
    return first, np.append(np.full(first + 1, np.inf), _leading_parts(sizes[first:])[1:])


def _rounding_of_conversion(speeds: Float[np.ndarray, " n"]) -> Coefficients:
    """`ss2tf` subtracts two characteristic polynomials. It is their error, with roots of these sizes up to 1."""
    return np.finfo(float).eps * np.poly(-speeds)[:-1]


def _is_difference(num: Coefficients, den: Coefficients) -> Bool[np.ndarray, " n"]:
    """Whether a coefficient has no finer digits than the denominator's, as is so after that subtraction.

    A round number has none either. It counts as typed, unless it lies within the denominator's last digits.
    """
    is_round = np.array([float(f"{x:.6g}") == x for x in num])
    is_typed = is_round & (np.abs(num) > _SPOILT * np.finfo(float).eps * np.abs(den))
    return np.isclose((den + num) - den, num, rtol=1e-12, atol=0) & ~is_typed


def without_rounding(num: Coefficients, den: Coefficients) -> Coefficients:
    """The numerator of a strictly proper transfer function, from its first true coefficient on."""
    padded = np.pad(num, (len(den) - 1 - len(num), 0))
    monic_num, monic_den = padded / den[0], den[1:] / den[0]
    speeds = np.max([np.sort(np.abs(np.roots([1, *tail]))) for tail in (monic_den, monic_den + monic_num)], 0)
    sizes = np.abs(monic_num) / speeds[-1] ** np.arange(1, len(den))
    rounding = _rounding_of_conversion(speeds / speeds[-1])
    is_difference, is_spoilt = _is_difference(monic_num, monic_den), sizes < _SPOILT * rounding
    is_left_over = is_difference & (sizes <= _ROUNDING * rounding)

    first, parts = _first_to_count(sizes, least=int(is_left_over.argmin()))
    if is_difference[: first + 1].all() and is_spoilt[first]:
        raise InputError(
            f"The numerator {num.tolist()} is so small beside the denominator that it may be no more than the rounding "
            "of a conversion, so the relative degree is in doubt. Pass the state space itself. If the numerator is "
            "exact, take units for the input and the output that make it larger."
        )
    may_be_rounding = is_spoilt | (is_difference & (sizes < _ILL_CONDITIONED * rounding))
    follows_rounding = np.append(True, np.logical_and.accumulate(may_be_rounding)[:-1])
    if len(doubts := np.flatnonzero(parts < np.where(follows_rounding, _SMALL, _DOUBTFUL))):
        raise InputError(
            f"The relative degree of this transfer function is in doubt: it is {first + 1} with the numerator "
            f"{padded[first:].tolist()}, but {doubts[-1] + 1} if its first terms are only the rounding of a "
            "conversion. Their zeros are far faster than every pole. Pass the state space itself, or the numerator "
            f"{padded[doubts[-1] :].tolist()}."
        )
    return padded[first:]


def _markov_sizes(a: np.ndarray, b: np.ndarray, row: np.ndarray) -> Float[np.ndarray, " n"]:
    """The largest entry of each C Aᵏ B, or 0 if that is no more than what cancellation leaves."""
    sizes, bound = [], np.abs(row)
    for _ in a:
        markov, rounding = np.abs(row @ b), (1e-9 * np.abs(row) + 1e-15 * bound) @ np.abs(b)
        sizes.append(np.where(markov > rounding, markov, 0.0).max())
        row, bound = row @ a, bound @ np.abs(a)
    return np.array(sizes)


@np.errstate(over="ignore", invalid="ignore")
def state_space_degrees(
    a: Float[np.ndarray, "n n"], b: Float[np.ndarray, "n m"], c: Float[np.ndarray, "m n"]
) -> tuple[int, ...]:
    """For each output, the first k for which C Aᵏ⁻¹ B counts."""
    speed = max(np.abs(np.linalg.eigvals(matrix)).max() for matrix in (a, a - b @ c)) or 1.0
    b = b / np.where(b.any(0), np.abs(b).max(0), 1.0)  # so the inputs' units do not matter
    degrees = []
    for row in c:
        sizes = _markov_sizes(a / speed, b, row)
        if not sizes.any():
            raise InputError(NO_PATH)
        first, parts = _first_to_count(sizes)
        if len(doubts := np.flatnonzero(parts < _DOUBTFUL)):
            raise InputError(
                f"The relative degree of this state space is in doubt: it is {first + 1}, but {doubts[-1] + 1} if the "
                "tiny entries of B or C are only rounding. They give zeros far faster than every pole. Set them to 0."
            )
        degrees.append(first + 1)
    return tuple(degrees)
