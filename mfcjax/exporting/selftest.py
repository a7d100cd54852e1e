"""A test for the user's own compiler and processor: a few recorded samples, and the commands that they must give.

Each of the plant's inputs is judged by its own size, since their units may differ.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from mfcjax.exporting.code import Code
from mfcjax.exporting.proof import Proof

_MOST_SAMPLES = 128
_FEWEST_SAMPLES = 8
_AT_REST = 1e-6  # of a command's range
_LEAD = 8  # samples before a command first moves
_HEADROOM = 8  # over this machine's deviation, for another one's fused products and math.h
_LEAST_TOLERANCE = {"float32": 1e-4, "float64": 1e-9}  # in parts of the largest command
_MOST_TOLERANCE = 0.01  # of the largest command: a wider tolerance would test nothing

Commands = Float[np.ndarray, "samples inputs 2"]
"""Before and after the limits."""

Sizes = Float[np.ndarray, "samples inputs"]


class _Check(NamedTuple):
    """Of one input, as text. Its names in the C begin with the `stem`."""

    stem: str
    tolerance: str
    size: str


def _recorded(proof: Proof) -> np.ndarray:
    """From where the last of the commands begins to move: a stretch at rest would test nothing."""
    commands, rows = proof.study.commands, proof.study.rows
    moves = np.abs(commands - commands[0]) > _AT_REST * np.ptp(commands, axis=0)
    start = max(int(np.argmax(moves, axis=0).max()) - _LEAD, 0)
    return rows[start : start + _MOST_SAMPLES]


def _largest_so_far(commands: Commands) -> Sizes:
    return np.maximum.accumulate(np.abs(commands).max(-1))


def _count(deviations: Sizes, sizes: Sizes) -> int:
    """Without the plant to answer it, a controller may let its rounding grow. The test ends before that shows.

    A command that is little but rounding from the start does not cut short the test of the others.
    """
    is_close = deviations <= _MOST_TOLERANCE * sizes
    counts = [int(np.flatnonzero(own).max(initial=-1)) + 1 for own in is_close.T]
    return min((count for count in counts if count > _FEWEST_SAMPLES), default=min(_FEWEST_SAMPLES, len(sizes)))


def _initialiser(code: Code, row: np.ndarray) -> str:
    """Of the input."""
    numbers = map(code.number, row)
    fields = [next(numbers) for _ in code.inputs]
    fields += ["{" + ", ".join(next(numbers) for _ in member.entries) + "}" for member in code.references]
    return ", ".join(fields)


def selftest(code: Code, proof: Proof) -> str | None:
    """The commands come from the traced law, not from the C. A run that failed has no samples to give."""
    if proof.study.status != "ok":
        return None
    rows = _recorded(proof).astype(code.dtype).astype(float)
    commands = code.law.replayed(rows)
    sizes = _largest_so_far(commands)
    if proof.built:
        deviations = _HEADROOM * _largest_so_far(proof.built.replayed(rows) - commands)
        count = _count(deviations, sizes)
        tolerances = np.maximum(deviations[count - 1], _LEAST_TOLERANCE[code.dtype] * sizes[count - 1])
    else:
        count, tolerances = len(rows), (_MOST_TOLERANCE if code.dtype == "float32" else _MOST_TOLERANCE**3) * sizes[-1]
    samples = [(_initialiser(code, rows[i]), ", ".join(map(code.number, commands[i].flat))) for i in range(count)]
    checks = []
    for output, tolerance, size in zip(code.outputs, tolerances, sizes[count - 1], strict=True):
        stem = f"{code.name}_{output.command}" if output.enumerator else code.name
        checks.append(_Check(stem, code.number(float(f"{tolerance:.2g}")), f"{size:.3g}"))
    return code.filled("selftest.c.jinja", samples=samples, checks=checks)
