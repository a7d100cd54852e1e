# MOVED
# ruff: noqa
from mfcjax.solve.watch import *
