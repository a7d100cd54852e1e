# MOVED
# ruff: noqa
from mfcjax.compiler.c.writer import *
