# MOVED
# ruff: noqa
import sys

from mfcjax.batch.sites import *

sys.modules[__name__] = sys.modules["mfcjax.batch.sites"]
