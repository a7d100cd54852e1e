"""A few recorded samples and the commands that they must give, for the user's own compiler and processor."""

import numpy as np

from mfcjax.exporting.code import Code
from mfcjax.exporting.proof import Proof

_SAMPLES = 128  # at the most
_FEWEST = 8  # samples
_AT_REST = 1e-6  # of the command's range
_LEAD = 8  # samples before the command first moves
_HEADROOM = 8  # over this machine's deviation, for another one's fused products and math.h
_FLOORS = {"float32": 1e-4, "float64": 1e-9}  # of the tolerance, in parts of the largest command
_LOOSEST = 0.01  # of the largest command: a wider tolerance would test nothing


def _recorded(proof: Proof) -> np.ndarray:
    """From where something happens: a stretch at rest would test nothing."""
    commands, rows = proof.study.commands, proof.study.rows
    moves = np.abs(commands - commands[0]) > _AT_REST * np.ptp(commands)
    start = max(int(np.argmax(moves)) - _LEAD, 0)
    return rows[start : start + _SAMPLES]


def selftest(code: Code, proof: Proof) -> str | None:
    """The commands come from the traced law, not from the C. A run that failed has no samples to give."""
    if proof.study.status != "ok":
        return None
    rows = _recorded(proof).astype(code.dtype).astype(float)
    commands = code.law.replayed(rows)
    sizes = np.maximum.accumulate(np.abs(commands).max(1))
    if proof.built:
        # Without the plant to answer it, a controller may let its rounding grow. The test ends before that shows.
        deviations = _HEADROOM * np.maximum.accumulate(np.abs(proof.built.replayed(rows) - commands).max(1))
        count = max([min(_FEWEST, len(rows)), *np.flatnonzero(deviations <= _LOOSEST * sizes) + 1])
        tolerance = max(deviations[count - 1], _FLOORS[code.dtype] * sizes[count - 1])
    else:
        count, tolerance = len(rows), (_LOOSEST if code.dtype == "float32" else _LOOSEST**3) * sizes[-1]
    scalars, samples = len(code.inputs), []
    for row, command in zip(rows[:count], commands, strict=False):
        numbers = [code.number(value) for value in row]
        fields = ", ".join([*numbers[:scalars], "{" + ", ".join(numbers[scalars:]) + "}"])
        samples.append((fields, ", ".join(map(code.number, command))))
    size, tolerance = f"{sizes[count - 1]:.3g}", code.number(float(f"{tolerance:.2g}"))
    return code.filled("selftest.c.jinja", samples=samples, tolerance=tolerance, size=size)
