# MOVED
# ruff: noqa
from mfcjax.solve.stability.poles import *
from mfcjax.solve.stability.poles import stability_margins as margins, stability_margin_slopes as margin_slopes
