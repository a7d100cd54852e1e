"""The runs that figures and claims share."""

import functools

import mfcjax


@functools.cache
def run(scenario, controller, epsilon=0.15, **values):
    values |= {"controller": controller, "epsilon": epsilon}
    return mfcjax.simulate(getattr(mfcjax.cruise, scenario)(), values, times=4001)
