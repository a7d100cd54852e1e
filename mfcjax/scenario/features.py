# MOVED
# ruff: noqa
from mfcjax.scenario.assembly import *
