"""95 % confidence intervals that suit the way the draws were made."""

import numpy as np
from jaxtyping import Bool, Float, Int

from mfcjax.batch.draws import SCRAMBLES

_FEWEST_FOR_T = 5 * SCRAMBLES
_UNSEEN = SCRAMBLES * (1 - 0.025 ** (1 / SCRAMBLES))  # in counts: how often a scramble may differ though none did
Interval = tuple[Float[np.ndarray, "*points"], Float[np.ndarray, "*points"]]


def per_scramble(values: np.ndarray, first: int = 0) -> np.ndarray:
    """Sums over the draws of each scramble. The last axis holds the draws from number `first` on."""
    return np.stack([values[..., (r - first) % SCRAMBLES :: SCRAMBLES].sum(-1) for r in range(SCRAMBLES)], -1)


def half_width(estimates: Float[np.ndarray, "*points scrambles"]) -> Float[np.ndarray, "*points"]:
    """Student's, for the mean of independent estimates."""
    from scipy.special import stdtrit

    return stdtrit(SCRAMBLES - 1, 0.975) * estimates.std(-1, ddof=1) / np.sqrt(SCRAMBLES)


def interval_of_counts(counts: Int[np.ndarray, "*points scrambles"], draws: int, sampler: str) -> Interval:
    """For random draws, Clopper and Pearson's exact interval.

    Sobol points are not independent, but their scrambles are: Student's interval over those. Their counts are
    whole numbers and may all agree by chance, so it is widened by what that could hide, and by one count.
    With few events it cannot be trusted, so there the exact interval for independent draws is joined to it.
    """
    from scipy.special import betaincinv

    events = counts.sum(-1)
    low = np.where(events > 0, betaincinv(np.maximum(events, 1), draws - events + 1, 0.025), 0.0)
    high = np.where(events < draws, betaincinv(events + 1, np.maximum(draws - events, 1), 0.975), 1.0)
    if sampler == "sobol" and draws >= SCRAMBLES:
        sizes = draws // SCRAMBLES + (np.arange(SCRAMBLES) < draws % SCRAMBLES)
        half = np.hypot(half_width(counts / sizes), _UNSEEN / draws) + 1 / draws
        enough = np.minimum(events, draws - events) >= _FEWEST_FOR_T
        low = np.minimum(events / draws - half, np.where(enough, 1.0, low))
        high = np.maximum(events / draws + half, np.where(enough, 0.0, high))
    return np.maximum(low, 0.0), np.minimum(high, 1.0)


def probability_interval(events: Bool[np.ndarray, "*points draws"], sampler: str) -> Interval:
    return interval_of_counts(per_scramble(events), events.shape[-1], sampler)
