# MOVED
# ruff: noqa
from mfcjax.fitting.problem import *
