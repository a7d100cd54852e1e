# MOVED
# ruff: noqa
import sys

from mfcjax.batch.native import *

sys.modules[__name__] = sys.modules["mfcjax.batch.native"]
