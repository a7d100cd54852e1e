# MOVED
# ruff: noqa
from mfcjax.batch.local import this_machine as here
