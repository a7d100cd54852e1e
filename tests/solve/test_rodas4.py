"""The solver on its own, through plain `diffeqsolve`."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from mfcjax import Rodas4
from mfcjax.solve.linear import sparsity


def exact(t):
    return np.array([np.exp(np.sin(t)), np.cos(t)])


def field(t, y, args):
    """Nonlinear, coupled and time-dependent, with the solution `exact`."""
    return jnp.array([y[0] * y[1], -jnp.sin(t) + y[1] ** 2 - jnp.cos(t) ** 2 + jnp.log(y[0]) - jnp.sin(t)])


def solve(f, t0, t1, y0, **settings):
    settings = {"dt0": None, "stepsize_controller": diffrax.PIDController(1e-8, 1e-12), "max_steps": 100_000} | settings
    return diffrax.diffeqsolve(diffrax.ODETerm(f), Rodas4(), t0, t1, y0=y0, **settings)


def orders(errors):
    return np.log2(np.array(errors[:-1]) / errors[1:])


def test_steps_converge_with_order_4():
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        fixed = diffrax.ConstantStepSize()
        ends = [
            solve(field, 0.0, 1.0, exact(0), dt0=np.float64(1 / n), stepsize_controller=fixed).ys[0]
            for n in (32, 64, 128)
        ]
    assert orders([abs(y - exact(1)).max() for y in ends]) == pytest.approx(4, abs=0.2)


def test_dense_output_and_error_estimate_are_of_order_3():
    @jax.jit
    def step(h):
        _, error, dense, _, _ = Rodas4().step(diffrax.ODETerm(field), 0.3, 0.3 + h, exact(0.3), None, None, False)
        return Rodas4.interpolation_cls(t0=0.3, t1=0.3 + h, **dense).evaluate(0.3 + 0.4 * h), error

    sizes = [0.02, 0.01, 0.005]  # order 3 is a local error of h⁴
    assert orders([abs(step(h)[0] - exact(0.3 + 0.4 * h)).max() for h in sizes]) == pytest.approx(4, abs=0.2)
    assert orders([abs(step(h)[1]).max() for h in sizes]) == pytest.approx(4, abs=0.2)


def robertson(t, y, args=None):
    return [-0.04 * y[0] + 1e4 * y[1] * y[2], 0.04 * y[0] - 1e4 * y[1] * y[2] - 3e7 * y[1] ** 2, 3e7 * y[1] ** 2]


def van_der_pol(t, y, args=None):
    return [y[1], 1e3 * (1 - y[0] ** 2) * y[1] - y[0]]


@pytest.mark.parametrize(
    ("f", "y0", "times"),
    [(robertson, [1.0, 0.0, 0.0], np.geomspace(1e-3, 1e5, 9)), (van_der_pol, [2.0, 0.0], np.linspace(200, 2000, 7))],
)
def test_stiff_problems_agree_with_radau(f, y0, times):
    expected = solve_ivp(f, (0, times[-1]), y0, "Radau", times, rtol=1e-9, atol=1e-13).y
    found = solve(f, 0.0, times[-1], y0, saveat=diffrax.SaveAt(ts=times))
    np.testing.assert_allclose(found.ys, expected, rtol=2e-5)
    assert found.stats["num_steps"] < 10_000


def test_a_large_system_takes_the_dense_solve_and_runs_backwards_too():
    matrix = np.random.default_rng(0).normal(size=(101, 101)) / 10
    found = solve(lambda t, y, args: matrix @ y, 1.0, 0.0, np.ones(101))
    np.testing.assert_allclose(found.ys[0], expm(-matrix) @ np.ones(101), rtol=1e-6, atol=1e-8)


def test_sparsity_is_found_through_arrays_and_branches():
    matrix = np.array([[1.0, 0, 0], [2, 0, 3], [0, 0, 0]])

    def f(x):
        return (matrix @ x).at[2].add(jnp.where(x[2] > 1e9, x[1], 0.0))

    assert sparsity(f, np.ones(3)).tolist() == [[1, 0, 0], [1, 0, 1], [0, 1, 1]]


def test_a_vanishing_pivot_rejects_the_step():
    """With h = 1 the first pivot is 4 − 4, although the matrix is well conditioned."""
    matrix = np.array([[4.0 - 1e-13, 1.0], [-30.0, -5.0]])
    term = diffrax.ODETerm(lambda t, y, args: matrix @ y)
    _, error, _, _, result = jax.jit(lambda: Rodas4().step(term, 0.0, 1.0, jnp.ones(2), None, None, False))()
    assert not np.isfinite(error).all()
    assert result != diffrax.RESULTS.successful
    found = solve(term.vector_field, 0.0, 2.0, np.ones(2), dt0=1.0)
    np.testing.assert_allclose(found.ys[0], expm(2 * matrix) @ np.ones(2), rtol=1e-6)
