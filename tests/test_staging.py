"""The optimiser must not change what a function computes. JAX's own evaluation is the reference."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from mfcjax.batch import cache
from mfcjax.solve.staging import elementary
from mfcjax.solve.staging.program import stage


@pytest.mark.parametrize("name", ["sin", "cos", "atan"])
def test_polynomials_hold_on_the_whole_line(name):
    x = np.concatenate([np.linspace(-40, 40, 20_001), np.geomspace(1e-12, 1e6, 2_000), [0.0, 1.0, -1.0]])
    np.testing.assert_allclose(jax.jit(getattr(elementary, name))(x), getattr(np, name)(x), rtol=0, atol=2e-12)


TABLE = np.sin(np.linspace(0, 3, 1000))
FUNCTIONS = {
    "arithmetic": lambda x, p: (
        (x[0] / p - 0 * x[1]) ** 3 * -(x[2] ** -2) + jnp.sin(p * x[0]) * jnp.arctan(x[1]) - (-x[2])
    ),
    "arrays": lambda x, p: (jnp.outer(x, x[::-1]).T @ jnp.concatenate([x[1:], p[None]])).reshape(3, 1).sum() + x[-1],
    "updates": lambda x, p: jnp.prod(x.at[1].set(p)) + jnp.max(x) + jnp.linalg.norm(x) + jnp.cumsum(x)[1],
    "custom derivative": lambda x, p: jax.nn.softplus(x[0]) + jax.nn.relu(x[1] * p) + jax.lax.stop_gradient(x[2]),
    "table": lambda x, p: jnp.interp(x[0], np.linspace(0, 3, 1000), TABLE * p),
    "control flow": lambda x, p: (
        jax.lax.cond(x[0] > 0, jnp.cos, jnp.exp, x[1]) + jnp.clip(x[2], -p, p) + jnp.floor(x[0])
    ),
    "solve": lambda x, p: jnp.linalg.solve(jnp.array([[2 + p, x[0]], [x[1], 3.0]]), x[:2])[0],
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_values_and_derivatives_are_unchanged(name):
    def plain(x, p):
        return FUNCTIONS[name](jnp.stack(x), p)

    def staged(x, p):
        return stage(lambda x: plain(x, p), (), x)(x)

    def with_slopes(f):
        return jax.jit(jax.vmap(lambda x, p: (f(x, p), jax.jacfwd(f, (0, 1))(x, p))))

    rng = np.random.default_rng(0)
    arguments = list(rng.normal(size=(3, 8))), rng.uniform(0.5, 2, 8)
    found, expected = (jax.tree.leaves(with_slopes(f)(*arguments)) for f in (staged, plain))
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-10)


def test_the_arctangent_is_right_in_a_kernel():
    """jaxlib 0.10.2 gets it wrong with 512-bit vectors."""
    x = np.linspace(-3, 3, 64)
    np.testing.assert_allclose(cache.compiled("arctangent", jnp.arctan, (x,), jax.devices()[0])(x), np.arctan(x))
