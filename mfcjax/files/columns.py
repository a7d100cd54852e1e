# MOVED
# ruff: noqa
from mfcjax.files.reading import *
