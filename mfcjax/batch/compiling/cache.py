# MOVED
# ruff: noqa
import sys

from mfcjax.batch.cache import *

sys.modules[__name__] = sys.modules["mfcjax.batch.cache"]
