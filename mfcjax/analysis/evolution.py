"""Many differential evolutions at once, each over the unit cube. They need no slope, and jump between valleys.

SciPy's takes one problem at a time, and would leave the cores to a few dozen runs.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float, Int

_GENERATIONS, _PATIENCE, _GAIN = 200, 30, 1e-4
_CROSSOVER, _ELITE = 0.9, 0.25

Populations = Float[np.ndarray, "n members d"]
Merit = Callable[[Int[np.ndarray, " m"], Float[np.ndarray, "m d"]], Float[np.ndarray, " m"]]


def members(dimensions: int) -> int:
    return min(16 * dimensions, 96)


def _trials(population: Populations, merits: Float[np.ndarray, "n members"], generation: int) -> Populations:
    """Each member moves towards one of the best, and by the difference of two others (Zhang and Sanderson's JADE).

    All problems share the random numbers, so that none depends on which others are solved with it.
    """
    rng, (_, size, d) = np.random.default_rng(generation), population.shape
    leaders = np.argsort(merits, 1, kind="stable")[:, rng.integers(max(int(_ELITE * size), 1), size=size)]
    leader = np.take_along_axis(population, leaders[..., None], 1)
    first, second = (population[:, rng.permutation(size)] for _ in range(2))
    mutant = population + rng.uniform(0.5, 1, (size, 1)) * (leader - population + first - second)
    mutant = np.where((mutant < 0) | (mutant > 1), (population + mutant.clip(0, 1)) / 2, mutant)
    crosses = (rng.random((size, d)) < _CROSSOVER) | (np.arange(d) == rng.integers(d, size=(size, 1)))
    return np.where(crosses, mutant, population)


def evolve(merit: Merit, population: Populations) -> Float[np.ndarray, "n d"]:
    """The best point of each problem. `merit(problems, z)` is asked only about those that still gain."""
    (n, size, d), population = population.shape, population.copy()

    def judged(problems: np.ndarray, points: Populations) -> np.ndarray:
        return merit(np.repeat(problems, size), points.reshape(-1, d)).reshape(-1, size)

    going, idle = np.arange(n), np.zeros(n, int)
    merits = judged(going, population)
    for generation in range(_GENERATIONS):
        before, trials = merits[going], _trials(population[going], merits[going], generation)
        found = judged(going, trials)
        population[going] = np.where((found <= before)[..., None], trials, population[going])
        merits[going] = np.minimum(found, before)
        gains = np.median(merits[going], 1) < np.median(before, 1) - _GAIN
        idle[going] = np.where(gains | (found.min(1) < before.min(1) - _GAIN), 0, idle[going] + 1)
        if not len(going := going[idle[going] < _PATIENCE]):
            break
    return population[np.arange(n), merits.argmin(1)]
