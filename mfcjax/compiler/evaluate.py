# MOVED
# ruff: noqa
from mfcjax.compiler.program import *
