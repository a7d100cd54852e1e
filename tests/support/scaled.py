"""The `families` as mfcjax's plants, in any units: each state, the input and the time have a factor of their own."""

import functools

import jax.numpy as jnp
import numpy as np
from families import FAMILIES, log_uniform
from judge import METRICS

import mfcjax
from mfcjax.batch.batch import Batch, Checks
from mfcjax.batch.kernel import Request
from mfcjax.solve.agreement import Check


def _reference(t, level, rise, ramp, swing, omega):
    s = jnp.where(t < ramp, t / ramp, 1.0)
    return level + rise * s**4 * (35 - 84 * s + 70 * s**2 - 20 * s**3) + swing * jnp.sin(omega * t)


@functools.cache
def scenario(name):
    family = FAMILIES[name]
    size = len(family.x0(family.defaults))

    class Scaled(mfcjax.AbstractPhysicalPlant):
        p: dict
        state_unit: tuple = mfcjax.parameter((1.0,) * size, name="state_unit")
        input_unit: float = mfcjax.parameter(1.0, name="input_unit")
        second: float = mfcjax.parameter(1.0, name="second")

        def _field(self, x):
            return family.field(jnp, [value / unit for value, unit in zip(x, self.state_unit, strict=True)], self.p)

        def x0(self):
            return [unit * x for unit, x in zip(self.state_unit, family.x0(self.p), strict=True)]

        def f(self, x):
            return [unit / self.second * f for unit, f in zip(self.state_unit, self._field(x)[0], strict=True)]

        def g(self, x):
            per_input = self.second * self.input_unit
            return [unit / per_input * g for unit, g in zip(self.state_unit, self._field(x)[1], strict=True)]

        def h(self, x):
            return x[0]

        def disturbance(self, x, t):
            return self.input_unit * family.disturbance(jnp, t / self.second, self.p)

    reference = mfcjax.Function(_reference, jumps=["ramp"], **family.reference)
    return mfcjax.Scenario(Scaled(family.defaults), reference, t_end=1, metrics={"peak_last": mfcjax.Peak(f"x{size}")})


def own_units(name):
    return {"states": [1.0] * len(FAMILIES[name].x0(FAMILIES[name].defaults)), "input": 1.0, "second": 1.0}


def random_units(name, rng):
    """The run lasts from some microseconds to some hours."""
    states = [log_uniform(rng, 1e-9, 1e9) for _ in own_units(name)["states"]]
    return {"states": states, "input": log_uniform(rng, 1e-9, 1e9), "second": log_uniform(rng, 1e-6, 3600)}


def parameters(name, case, units=None):
    family, units = FAMILIES[name], units or own_units(name)
    y, second, plant = units["states"][0], units["second"], family.defaults | case["plant"]
    factors = {"level": y, "rise": y, "ramp": second, "swing": y, "omega": 1 / second}
    return {
        **{f"plant.p.{key}": value for key, value in plant.items()},
        **{f"model.p.{key}": value for key, value in (plant | case.get("model", {})).items()},
        **{f"reference.parameters.{k}": case.get(k, x) * factors[k] for k, x in family.reference.items()},
        **{f"state_unit{i + 1}": unit for i, unit in enumerate(units["states"])},
        **{f"k{i + 1}": k / second ** (family.order - i) for i, k in enumerate(case["k"])},
        **{key: case[key] * second for key in ("t_end", "settle_time")},
        "input_unit": units["input"],
        "second": second,
        "epsilon": case["epsilon"],
        "mcl_start": case.get("mcl_start", 0.0),
        "input_limit": case.get("limit", np.inf) * units["input"],
    }


@functools.cache
def _batch(name, metrics, wrt):
    return Batch.of(scenario(name), ["mfc"], (), Request(metrics, wrt), mfcjax.Options())


def columns(name, cases, units=None):
    rows = [parameters(name, case, unit) for case, unit in zip(cases, units or [None] * len(cases), strict=True)]
    return {key: np.array([row[key] for row in rows]) for key in rows[0]}


def checked(name, values, metrics=METRICS, wrt=(), check=Check.always):
    return _batch(name, metrics, wrt).under(Checks(check))(values)


def solve(name, cases, units=None, metrics=METRICS, check=Check.always, **solver):
    """At default settings: the metrics in the family's own units, and all that was solved."""
    units = units or [own_units(name)] * len(cases)
    solved = checked(name, columns(name, cases, units) | solver, metrics, check=check)
    y, last, u, second = np.array([[x["states"][0], x["states"][-1], x["input"], x["second"]] for x in units]).T
    factors = dict(zip(METRICS, (u, y, last, y, y * second, u**2 * second), strict=True))
    return {metric: values / factors[metric] for metric, values in solved.metrics.items()}, solved


def errors(found, verdicts):
    """In parts of the promise, by metric. A failed run's is infinite, unless it should fail."""

    def error(found, value, allowed):
        return np.where(np.isnan(found) & np.isnan(value), 0.0, np.nan_to_num(abs(found - value) / allowed, nan=np.inf))

    return {metric: error(found[metric], *np.array([verdict[metric] for verdict in verdicts]).T) for metric in found}
