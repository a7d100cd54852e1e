# MOVED
# ruff: noqa
from mfcjax.compiler.c.analysis import *

witnesses, bears_any_input = finiteness_tests, is_defined_for_any_input  # MOVED
