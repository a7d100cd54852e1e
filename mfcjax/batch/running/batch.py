# MOVED
# ruff: noqa
import sys

from mfcjax.batch.batch import *

sys.modules[__name__] = sys.modules["mfcjax.batch.batch"]
