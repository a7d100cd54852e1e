# MOVED
# ruff: noqa
import sys

from mfcjax.batch.xla import *

sys.modules[__name__] = sys.modules["mfcjax.batch.xla"]
