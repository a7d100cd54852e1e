# MOVED
# ruff: noqa
from mfcjax.solve.smooth import choose
