"""Where a last bit decides, strict code decides as JAX does."""

import operator

import cases
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from compiled import by_jax, native
from jax import lax

import mfcjax
from mfcjax.compiler import program
from mfcjax.compiler.derivative import derivatives
from mfcjax.compiler.hints import loosely
from mfcjax.systems.singular import traced_once

DECISIONS = {
    "less": lambda x, tie: x < tie,
    "at least": lambda x, tie: x >= tie,
    "equal": lambda x, tie: x == tie,
    "sign": lambda x, tie: jnp.sign(3 * (x - tie)),
    "floor": lambda x, tie: jnp.floor(x / tie),
    "integer": lambda x, tie: (x / tie).astype(int),
    "remainder": lambda x, tie: jnp.fmod(x, tie),
    "root": lambda x, tie: jnp.sqrt(2 * 9.81 * (1 - x / tie)),
    "power": lambda x, tie: (tie - x) ** 0.75,
    "logarithm": lambda x, tie: jnp.log(jnp.abs(x - tie)),
    "arc": lambda x, tie: jnp.arccos(x / tie),
    "pole of a norm": lambda x, tie: 1 / (jnp.abs(x - tie) + jnp.abs(tie - x) + jnp.abs((x - tie) - (tie - x))),
    "pole": lambda x, tie: 1 / ((x - tie) ** 2 + (x - tie) ** 4),
}


def as_in_a_solver(function):
    """The first argument changes in a loose loop, so that all else could leave the loop or be shared."""

    def solver(x, *rest):
        strict = traced_once(lambda x: jnp.asarray(function(x, *rest), float), np.float64(0))
        with loosely():
            start = 0, x, x, jnp.zeros(jax.eval_shape(strict, x).shape)
            return lax.while_loop(lambda c: c[0] < 2, lambda c: (c[0] + 1, c[2], c[1], strict(c[1])), start)[3]

    return solver


@pytest.mark.parametrize("name", DECISIONS)
def test_random_arithmetic_meets_its_own_value_exactly(name):
    """The tie is the value that JAX gets an operation at a time. Forty operations and a loop lie on the way to it."""
    rng = np.random.default_rng(list(DECISIONS).index(name))
    columns = rng.uniform(0.5, 2, (4, 64))
    operations = [operator.add, operator.mul, operator.truediv, lambda x, p: p / x, lambda x, p: x * p + p]
    steps = [(operations[rng.integers(5)], rng.integers(3)) for _ in range(20)]

    def once(x, parameters):
        for operation, which in steps:
            x = operation(x, parameters[which])
        return x

    def decided(x, tie, *parameters):
        looped = lax.while_loop(lambda c: c[0] < 2, lambda c: (c[0] + 1, once(c[1], parameters)), (0, x))[1]
        return DECISIONS[name](looped, tie)

    x, *parameters = map(jnp.asarray, columns)
    tie = once(once(x, parameters), parameters)
    found = native(as_in_a_solver(decided), columns[0], np.asarray(tie), *columns[1:])
    np.testing.assert_array_equal(found, by_jax(DECISIONS[name], tie, tie).astype(float))


@pytest.mark.parametrize("function", [lambda x: x**6, lambda x: x**-7, lambda x: jnp.stack([x, x * x, 1 / x]).sum()])
def test_powers_and_short_sums_round_in_jaxs_order(function):
    x = np.random.default_rng(0).uniform(0.5, 2, 64)
    tie = np.asarray(jax.vmap(function)(x))
    assert native(as_in_a_solver(lambda x, tie: function(x) == tie), x, tie).all()


def test_arithmetic_that_decides_nothing_stays_fast():
    def divisions_and_fusions(function):
        module = program.source(lambda row, _: as_in_a_solver(function)(*row), 3, []).module
        return module[module.index("\nhead") :].count("fdiv"), "fmuladd" in module

    assert divisions_and_fusions(lambda x, a, b: jnp.sqrt((x / a + b) ** 2 + 1)) == (0, True)
    assert divisions_and_fusions(lambda x, a, b: jnp.sqrt(x / a + b)) == (1, False)


AT_TIES = {
    "clamp": lambda x: lax.clamp(x[0], x[1], x[2]),
    "max": jnp.max,
    "min of a long table": lambda x: jnp.min(jnp.abs(x[0] * np.linspace(0, 1, 257) - x[1] / 2) + x[2] * np.ones(257)),
    "cummax": lambda x: lax.cummax(x),
    "cummin": lambda x: lax.cummin(x, reverse=True),
    "scatter": lambda x: x[:1].at[np.zeros(4, int)].max(x[1:]),
}


@pytest.mark.parametrize("name", AT_TIES)
def test_ties_share_a_derivative_as_in_jax(name):
    function, columns = AT_TIES[name], np.random.default_rng(0).integers(3, size=(5, 200)).astype(float)
    found = native(lambda *x: derivatives(function, (jnp.stack(x),), (np.eye(5),))[1], *columns)
    expected = by_jax(lambda *x: jnp.moveaxis(jax.jacfwd(function)(jnp.stack(x)), -1, 0), *columns)
    np.testing.assert_allclose(found, expected, atol=1e-14)


def test_zero_over_zero_is_not_a_number():
    np.testing.assert_array_equal(native(lambda x: 0.0 / x, np.array([0, 2, np.nan])), [np.nan, 0, np.nan])


def test_a_load_that_equals_its_rating_trips():
    """The value is XLA's."""
    found = mfcjax.simulate(cases.tie(), metrics=["precision"])
    assert found.metrics["precision"] == pytest.approx(0.73699, rel=1e-3)


def test_a_tank_may_be_full_to_the_brim():
    heights = np.arange(1.0, 101)
    found = mfcjax.sweep(cases.brim(), {"plant.level": heights, "plant.full": heights}, metrics=["precision"])
    precision = np.diagonal(found["precision"].values)
    assert np.isfinite(precision).all() and precision[4] == pytest.approx(0.020681, rel=1e-3)
