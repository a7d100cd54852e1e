# MOVED
# ruff: noqa
import sys

from mfcjax.batch.stream import *

sys.modules[__name__] = sys.modules["mfcjax.batch.stream"]
