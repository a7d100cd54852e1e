# MOVED
# ruff: noqa
from mfcjax.compiler.c.analysis import *

handed_on = precomputable  # MOVED
