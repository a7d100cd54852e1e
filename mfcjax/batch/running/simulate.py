# MOVED
# ruff: noqa
import importlib
import sys

sys.modules[__name__] = importlib.import_module("mfcjax.single_run")
