# MOVED
# ruff: noqa
from mfcjax.fitting.verdicts import *
