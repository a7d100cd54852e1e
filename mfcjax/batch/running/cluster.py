# MOVED
# ruff: noqa
import sys

from mfcjax.batch.cluster import *

sys.modules[__name__] = sys.modules["mfcjax.batch.cluster"]
