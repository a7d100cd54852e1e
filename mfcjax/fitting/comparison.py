"""A log beside its simulation: how large the residual is, and how much of it is noise."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from mfcjax.fitting.logs import Log, Pieces

_LAGS, _SAMPLES_A_LAG = 20, 20  # the earlier inputs that may explain a residual, and the fewest samples for each
_SPIKE, _MOST_SPIKES = 15.0, 0.01  # times the median residual, which is ten deviations; and their part of the samples


class Comparison(NamedTuple):
    """The residual is NaN where the simulation failed."""

    pieces: Pieces
    residual: Float[np.ndarray, "pieces points"]
    from_own_start: bool = True

    @property
    def rms(self) -> float:
        return float(np.sqrt(np.mean(self.residual[self.pieces.is_sample] ** 2)))

    @property
    def deviation(self) -> float:
        """Of the measured output, about each piece's mean."""
        output, is_sample = self.pieces.output, self.pieces.is_sample
        return float(np.sqrt(np.mean((output - output.mean(1, keepdims=True, where=is_sample))[is_sample] ** 2)))

    @property
    def is_spike(self) -> Bool[np.ndarray, "pieces points"]:
        """The few samples, if any, that lie far from the simulation and from the sample before or after."""
        is_sample, size = self.pieces.is_sample, np.abs(self.residual)
        far = max(_SPIKE * np.median(size[is_sample]), self.deviation / 2)
        leaps = np.abs(np.diff(self.residual)) * is_sample[:, 1:] > far
        found = (size > far) & (np.pad(leaps, [(0, 0), (1, 0)]) | np.pad(leaps, [(0, 0), (0, 1)]))
        return found & (found.sum() <= max(_MOST_SPIKES * is_sample.sum(), 1))

    def beyond_noise(self, logs: Sequence[Log]) -> float:
        """The residual's RMS without its white noise, which shows in the changes from sample to sample.

        Under an input that changes at every sample, a model's error is as rough as noise. So what earlier inputs
        explain of the residual is none. The present input does not count, since feedback puts the noise into it.
        """
        if not np.isfinite(self.rms):
            return np.nan
        is_sample, inputs = self.pieces.is_sample, self._earlier_inputs(logs)
        unexplained = self.residual.copy()
        unexplained[is_sample] -= inputs @ np.linalg.lstsq(inputs, self.residual[is_sample])[0]
        whole, left = (np.mean(np.diff(x)[is_sample[:, 1:]] ** 2) / 2 for x in (self.residual, unexplained))
        by_chance = inputs.shape[1] / len(inputs)
        return float(np.sqrt(max(self.rms**2 - min(whole, left / (1 - by_chance)), 0)))

    def _earlier_inputs(self, logs: Sequence[Log]) -> Float[np.ndarray, "samples lags"]:
        is_sample = self.pieces.is_sample
        time, owner = self.pieces.time[is_sample], self.pieces.log[np.nonzero(is_sample)[0]]
        lags = 0.5 + np.arange(min(_LAGS, len(time) // _SAMPLES_A_LAG))
        inputs = np.concatenate(
            [logs[i].input_at(time[owner == i, None] - lags * logs[i].step) for i in np.unique(owner)]
        )
        return inputs - inputs.mean(0)
