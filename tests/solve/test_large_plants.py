"""Plants of many states. They are linear but for what the law cancels, so a matrix exponential is the judge."""

import cases
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm

import mfcjax
from mfcjax.compiler import program
from mfcjax.compiler.derivative import derivatives
from mfcjax.solve.linear import factor


def laplacian(size):
    return np.eye(size, k=1) + np.eye(size, k=-1) - 2 * np.eye(size)


def closed_loop(flow, epsilon):
    """Of (y, y*, η) less their values at y = 1."""
    matrix = np.pad(flow, (2, 0))
    matrix[0, :3], matrix[1, 1], matrix[2, 0] = [-1 / epsilon, 1 / epsilon - 1, 0.1], -1, 20
    return matrix


def precision(flow, epsilon):
    system = np.pad(closed_loop(flow, epsilon), (0, 1))
    system[:2, -1] = 1
    x, step, errors = expm(5 * system)[:, -1], expm(0.005 * system), []
    for _ in range(1001):
        errors.append(abs(x[0] - 1))
        x = step @ x
    return max(errors)


PLANTS = {
    "rod": (lambda: cases.rod(110), 20 * laplacian(110)),
    "masses": (lambda: cases.masses(10), np.block([[laplacian(10), 20 * laplacian(10)], [np.eye(10), 0 * np.eye(10)]])),
    "dense": (lambda: cases.dense(24), np.random.default_rng(0).normal(size=(24, 24)) / 24**0.5 - 3 * np.eye(24)),
}


@pytest.mark.parametrize("name", PLANTS)
def test_a_plant_at_rest_keeps_the_promise_in_few_steps(name):
    scenario, flow = PLANTS[name]
    run = mfcjax.simulate(
        scenario(), {"epsilon": 0.03}, metrics=["precision"], options=mfcjax.Options(backend="native")
    )
    assert run.metrics["precision"] == pytest.approx(precision(flow, 0.03), rel=1e-3) and run.steps < 200


def test_a_large_loops_poles_are_its_matrixs():
    expected = np.sort(np.linalg.eigvals(closed_loop(20 * laplacian(40), 0.1)).real)[::-1]
    np.testing.assert_allclose(mfcjax.poles(cases.rod(40), {"epsilon": 0.1}).real, expected, rtol=1e-6)


def solution(matrix):
    """Of (shift I − scale · matrix) x = b, and its derivatives in the shift, the scale and b."""

    def solve(shift, scale, first):
        b = jnp.concatenate([first[None], jnp.ones(len(matrix) - 1)])
        return factor(scale * matrix, shift, matrix != 0)[0](b)

    return lambda row, _: derivatives(solve, tuple(row), tuple(np.eye(3)))


@pytest.mark.parametrize("size", [6, 30])
@pytest.mark.parametrize("share", [0.2, 1.0])
def test_the_lu_and_its_derivatives_are_numpys(size, share):
    rng = np.random.default_rng(size)
    matrix = rng.normal(size=(size, size)) * (rng.random((size, size)) < share)
    inverse = np.linalg.inv(20 * np.eye(size) - 1.5 * matrix)
    x = inverse @ [2.0, *np.ones(size - 1)]
    expected = np.array([x, -inverse @ x, inverse @ matrix @ x, inverse[:, 0]])
    native = program.Executable(program.source(solution(matrix), 3, []).compiled())(1, [20.0, 1.5, 2.0])
    for values, slopes in (jax.tree.map(lambda x: x[..., 0], native), jax.jit(solution(matrix))([20.0, 1.5, 2.0], ())):
        np.testing.assert_allclose([values, *slopes], expected, atol=1e-13)


def test_an_lus_code_grows_with_its_entries_and_not_with_their_products():
    def lines(size):
        matrix = np.random.default_rng(0).normal(size=(size, size))
        return program.source(solution(matrix), 3, []).module.count("\n")

    assert lines(60) < 4.2 * lines(30)


def test_a_plant_that_is_too_large_is_refused_at_once():
    with pytest.raises(mfcjax.InputError, match="501 states, and the limit is 500"):
        cases.rod(500)
