# MOVED
# ruff: noqa
import sys

from mfcjax.batch.model_use import *

sys.modules[__name__] = sys.modules["mfcjax.batch.model_use"]
