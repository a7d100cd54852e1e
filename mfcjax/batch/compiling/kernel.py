# MOVED
# ruff: noqa
import sys

from mfcjax.batch.kernel import *

sys.modules[__name__] = sys.modules["mfcjax.batch.kernel"]
