# MOVED
# ruff: noqa
from mfcjax.systems.metrics import *
