from .curves import tradeoff
from .gallery import figures
from .maps import heatmap

__all__ = ["figures", "heatmap", "tradeoff"]
