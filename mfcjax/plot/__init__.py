"""Figures of results. They are matplotlib figures of their own, and change none of matplotlib's settings."""

from mfcjax.plot.gallery import figures
from mfcjax.plot.maps import heatmap
from mfcjax.plot.tradeoff import tradeoff

__all__ = ["figures", "heatmap", "tradeoff"]
