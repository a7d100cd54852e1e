"""A kernel whose step control's constants are inputs, so that a rule can be taken out without compiling again."""

import dataclasses
from unittest import mock

import numpy as np
import scaled
from families import FAMILIES

import mfcjax
from mfcjax.batch.batch import Batch, Checks, prepare
from mfcjax.batch.kernel import SHORTER, Request
from mfcjax.solve import rules
from mfcjax.solve.agreement import Check, value_gaps

NEVER = 1e30
WITHOUT = {
    "the states' errors": {"STATE": 1e3},
    "the signals' errors": {"SIGNAL": 1e3},
    "errors within the step": {"SIGNAL_INSIDE": 1e3},
    "the floor's share": {"OF_FLOOR": 0},
    "stricter bounds for many steps": {"MAX_TIGHTENING": 1},
    "the heading": {"LOOK_AHEAD": 0},
    "the reference's drift": {"DRIFT_WEIGHT": 0},
    "the dense output's error": {"DENSE_WEIGHT": 0},
    "the signal's misfit": {"MISFIT_WEIGHT": 0},
    "lost stiffness": {"STIFFNESS_DROP": NEVER},
    "a late break-away": {"LAST_STAGE_GAP": NEVER},
    "kinks": {"KINK_WEIGHT": 1},
    "grazes": {"GRAZING_DEPTH": NEVER},
    "jumps in a rate": {"RATE_JUMP_STEP": 0},
    "jumps in a signal": {"SIGNAL_JUMP_STEP": 0},
    "rounding": {"ROUNDING": 0},
    "the input's rounding": {"INPUT_ROUNDING": 0},
    "the reference's rounding": {"REFERENCE_ROUNDING": 0},
    "small pivots": {"CANCELLATION": 0},
}
CONSTANTS = {name: float(value) for name, value in vars(rules).items() if name.isupper()}


def workload(name, count):
    """A scenario, random values and two metrics: of a family, the "car" or the "hedged car"."""
    rng = np.random.default_rng(5)

    def log_uniform(low, high):
        return np.exp(rng.uniform(np.log(low), np.log(high), count))

    if name in FAMILIES:
        cases = [FAMILIES[name].draw(rng) for _ in range(count)]
        units = [scaled.random_units(name, rng) for _ in cases]
        return scaled.scenario(name), scaled.columns(name, cases, units), scaled.METRICS[:2]
    if name == "car":
        values = {"epsilon": log_uniform(0.001, 0.25), "mu": rng.uniform(0.5, 1, count)}
        values |= {"inconsistency_kmh": rng.uniform(-20, 20, count), "mcl_start": rng.choice([0.0, 1.0], count)}
    else:
        values = {"epsilon": log_uniform(0.006, 0.1), "torque_limit": rng.uniform(150, 400, count)}
        values |= {"hedge": 1.0, "actuator.lag": 0.005}
    return mfcjax.cruise.acceleration(), values, ("peak_torque", "precision")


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
