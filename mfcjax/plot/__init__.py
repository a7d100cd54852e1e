"""Figures of results. They are matplotlib figures of their own, and change none of matplotlib's settings."""

import lazy_loader

# A study's answer needs `view` and `wording`, and is printed before matplotlib is imported.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
