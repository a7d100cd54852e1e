"""A kernel whose step control's constants are inputs, so that a rule can be taken out without compiling again."""

import dataclasses
from unittest import mock

import numpy as np

import mfcjax
from mfcjax.batch.compiling.kernel import SHORTER, Request
from mfcjax.batch.running.batch import Batch, Checks, prepare
from mfcjax.solve import rules
from mfcjax.solve.agreement import Check, value_gaps

NEVER = 1e30
WITHOUT = {
    "state": {"STATE": 1e3},
    "signal": {"SIGNAL": 1e3},
    "inside": {"SIGNAL_INSIDE": 1e3},
    "of floor": {"OF_FLOOR": 0},
    "many": {"STRICTEST": 1},
    "heading": {"HEADING": 0},
    "unmoved": {"UNMOVED": 0},
    "moment": {"MOMENT": 0},
    "first step": {"FIRST_STEP": 1e15, "FROM_NOTHING": 1},
    "rounding": {"ROUNDING": 0},
    "in stages": {"IN_STAGES": 0},
    "reach": {"REACH": 0},
    "late states": {"LATE_STATES": 0},
    "late": {"LATE": 0},
    "early": {"EARLY": 0},
    "drift": {"DRIFT": 0},
    "misfit": {"MISFIT": 0},
    "grazes": {"GRAZES": 0},
    "softer": {"SOFTER": NEVER},
    "kinked": {"AT_KINKS": 1},
    "bent": {"BENT": NEVER},
    "sudden": {"SUDDEN": NEVER},
    "cancellation": {"CANCELLATION": 0},
    "A": {"LATE": 0, "LATE_STATES": 0, "AT_KINKS": 1, "UNMOVED": 0, "IN_STAGES": 0, "KEEP_PLAN": 0, "BENT": NEVER},
    "B": {"LATE": 0, "LATE_STATES": 0, "EARLY": 0},
    "C": {
        "LATE": 0,
        "LATE_STATES": 0,
        "AT_KINKS": 1,
        "UNMOVED": 0,
        "IN_STAGES": 0,
        "KEEP_PLAN": 0,
        "BENT": NEVER,
        "FIRST_STEP": 1e15,
        "FROM_NOTHING": 1,
    },
    "h1e-1": {"HEADING": 0.1},
    "h1e-3": {"HEADING": 1e-3},
    "keep plan": {"KEEP_PLAN": 0},
}
CONSTANTS = {name: float(value) for name, value in vars(rules).items() if name.isupper()}


def errors(found, truth):
    return np.max(list(value_gaps(np, truth, found).values()), 0)


class Solver:
    def __init__(self, scenario, values, metrics, controller="mfc"):
        batch = Batch.of(scenario, [controller], values, Request(tuple(metrics)), mfcjax.Options())
        kernel = batch.kernels[controller]

        def function(row, data):
            with mock.patch.multiple(rules, **dict(zip(CONSTANTS, row[kernel.inputs :], strict=True))):
                return kernel.function(row[: kernel.inputs], data)

        ruled = dataclasses.replace(
            kernel, key=f"{kernel.key} ruled", function=function, names=(*kernel.names, *CONSTANTS)
        )
        self.batch = dataclasses.replace(batch, kernels={controller: ruled}, defaults=batch.defaults | CONSTANTS)
        prepare(self.batch)
        self.values, self.steps = values, []
        self.batch.ready = {controller: _Counting(self.batch.ready[controller], self.steps)}

    def tight(self):
        return self.batch(self.values | {"tolerance": 1e-7, SHORTER: 7.4, "max_steps": 3e5})

    def __call__(self, without="none", checked=True):
        """The runs, and the steps of all their solves."""
        self.steps.clear()
        batch = self.batch.under(Checks(Check.always if checked else Check.none))
        return batch({"max_steps": 2e4} | self.values | WITHOUT.get(without, {})), sum(self.steps)


class _Counting:
    def __init__(self, runner, steps):
        self.runner, self.steps, self.lanes, self.block = runner, steps, runner.lanes, runner.block

    def __call__(self, *arguments):
        answer = self.runner(*arguments)
        self.steps.append(answer[0].steps.sum())
        return answer
