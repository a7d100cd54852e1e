# MOVED
# ruff: noqa
from mfcjax.systems.hardware import *
