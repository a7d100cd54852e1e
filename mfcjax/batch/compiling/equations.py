# MOVED
# ruff: noqa
from mfcjax.batch.keys import Keys, loop_key


def equations_key(scenario, controller, template, known):
    return loop_key(scenario.around(controller, template), known)
