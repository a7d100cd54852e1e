"""Sobol indices: which parameters the scatter of a metric comes from."""

from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Float

from mfcjax.analysis.intervals import half_width, per_scramble
from mfcjax.batch.draws import Draws, UnitCube

_AT_ONCE = 4096


@np.errstate(invalid="ignore", divide="ignore")
def sobol_indices(
    evaluate: Callable[[dict[str, np.ndarray]], Sequence[np.ndarray]], draws: Draws, resolution: float = 0.0
) -> Float[np.ndarray, "outputs order=2 parameters bound=3"]:
    """First-order (Saltelli, 2010) and total (Jansen) indices, each as (estimate, low, high).

    It takes `draws.count` × (parameters + 2) evaluations. The intervals come from the scatter between
    independent scrambles, by the delta method. One value that is not finite makes that output's indices NaN: a
    variance over only the other runs would mislead. So does a deviation under `resolution` times the mean, which
    may be all the error of `evaluate`.
    """
    d = len(draws.factors)
    cube, sums, centre = UnitCube(2 * d, [draws.seed, 2], draws.sampler), 0.0, None
    for start in range(0, draws.count, _AT_ONCE):
        a, b = np.hsplit(cube.points(start, min(start + _AT_ONCE, draws.count)), 2)
        mixed = [np.where(np.arange(d) == i, b, a) for i in range(d)]
        f = np.array(evaluate(draws.from_unit(np.vstack([a, b, *mixed])))).reshape(-1, d + 2, len(a))
        centre = f[:, :2].mean((1, 2), keepdims=True) if centre is None else centre
        fa, fb, fab = np.split(f - centre, [1, 2], axis=1)
        terms = [np.ones_like(fa), (fa + fb) / 2, (fa**2 + fb**2) / 2, fb * (fab - fa), (fa - fab) ** 2 / 2]
        sums = sums + per_scramble(np.concatenate(terms, 1), start)
    count, first_moment, second_moment, parts = np.split(np.asarray(sums), [1, 2, 3], axis=1)
    mean = first_moment.sum(-1, keepdims=True) / draws.count
    variance = (second_moment - 2 * mean * first_moment) / count + mean**2
    varies = variance.mean(-1, keepdims=True) > (resolution * (mean + centre)) ** 2
    variance = np.where(varies, variance, np.nan)
    index = (parts / count).mean(-1) / variance.mean(-1)
    half = half_width(parts / count - index[..., None] * variance) / variance.mean(-1)
    return np.stack([index, index - half, index + half], -1).reshape(-1, 2, d, 3)
