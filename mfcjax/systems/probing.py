# MOVED
# ruff: noqa
from mfcjax.systems.diagnosis import *
