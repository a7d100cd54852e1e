# MOVED
# ruff: noqa
from mfcjax.exporting.result import *
