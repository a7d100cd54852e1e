# MOVED
# ruff: noqa
from mfcjax.cruise.profile import *
