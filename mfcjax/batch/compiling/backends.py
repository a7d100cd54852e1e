# MOVED
# ruff: noqa
import sys

from mfcjax.batch.backends import *

sys.modules[__name__] = sys.modules["mfcjax.batch.backends"]
