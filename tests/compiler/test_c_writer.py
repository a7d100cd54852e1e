"""Random programs in C against JAX, under the strictest flags and the sanitisers."""

import functools
import random
import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import target

from mfcjax.compiler.c import tracing
from mfcjax.compiler.c.analysis import finiteness_tests, precomputable
from mfcjax.compiler.c.writer import Names, Writer, comment

PROGRAMS, OPERATIONS, POINTS = 24, 14, 20
KNOTS = np.linspace(-3, 3, 200)


def whole(x, dtype):
    return (40.5 * jnp.tanh(x)).astype(jnp.int32).astype(dtype)


def looped(a, b):
    """The carries swap, one of them is steady, and what is collected is read at a place that varies."""

    def round_(carry, knot):
        x, y, steady = carry
        return (y, jnp.sin(x) + 0.1 * knot * steady, 0.9 * steady), x

    (x, y, _), seen = jax.lax.scan(round_, (a, b, 1.0), KNOTS[:17])
    return x - y + seen[whole(b, int)]


def nested(a, b):
    def outer(i, x):
        return jax.lax.fori_loop(0, 16, lambda j, y: 0.5 * y + jnp.cos(x * 0.1 + i - j), b)

    return jax.lax.fori_loop(0, 16, outer, a)


FORMS = [
    lambda a, b: a + b,
    lambda a, b: a - (b - 0.3),
    lambda a, b: -a * -jnp.tanh(b),
    lambda a, b: a / (1.5 * (1 + b * b)),
    lambda a, b: jnp.maximum(a, b) - jnp.minimum(a, -0.2),
    lambda a, b: jnp.nan_to_num(jnp.maximum(jnp.log(a), jnp.sqrt(b)), nan=7.0, neginf=0.0),
    lambda a, b: jnp.clip(a, -jnp.abs(b), jnp.inf),
    lambda a, b: jnp.where((a > 0.1) & ~(b >= 0.4) | ((a < -1) ^ (b < 0.2)), a, -b),
    lambda a, b: jax.lax.cond(a > 0.05, lambda: jnp.sin(a) * b, lambda: jnp.cos(b)),
    lambda a, b: jax.lax.switch(whole(a, int) % 3, [jnp.sin, jnp.cos, jnp.arctan], b),
    lambda a, b: jnp.arctan2(a, b) + jax.nn.sigmoid(a) + jnp.expm1(jnp.tanh(b)),
    lambda a, b: (1 + a * a) ** jnp.tanh(b) + jnp.log1p(b**2) + jnp.cbrt(a) + (1 + b**2) ** 0.5,
    lambda a, b: jnp.floor(3.1 * a + 0.013) + jnp.round(b + 0.017) + jnp.sign(a) + (a + 0.011) % 0.7,
    lambda a, b: jnp.interp(a, KNOTS, np.sin(KNOTS)) + jnp.interp(b, KNOTS[::40], KNOTS[::40] ** 2),
    lambda a, b: jnp.array([a, b, 1.0, a * b])[whole(b, int) // 9],
    lambda a, b: (whole(a, jnp.int32) * 2**27 + whole(b, jnp.int32)) / 2**30,
    lambda a, b: (whole(a, jnp.int8) * whole(b, jnp.int8) - whole(a, jnp.uint8) // 3) / 50,
    lambda a, b: ((whole(a, jnp.uint32) >> 3 ^ whole(b, jnp.uint32) << 2) % 11).astype(float),
    lambda a, b: (whole(a, int) * 2**60 >> 59).astype(float) + (a > b).astype(float),
    lambda a, b: jax.grad(lambda x: jnp.abs(x) * jnp.sin(x * b))(a),
    looped,
    nested,
]


def program(seed, applied=lambda form, a, b: jnp.asarray(form(a, b), float)):
    draw = random.Random(seed)
    forms = [FORMS[seed % len(FORMS)], *draw.choices(FORMS[:-2], k=OPERATIONS - 1)]
    draw.shuffle(forms)
    operands = [draw.sample(range(3 + i), 2) for i in range(OPERATIONS)]

    def function(*inputs):
        values = list(inputs)
        for form, (first, second) in zip(forms, operands, strict=True):
            values.append(applied(form, values[first], values[second]))
        return values[3:]

    return function


def by_jax(points):
    """XLA compiles each form once, without its algebra, and not each of the programs."""
    options = {"xla_backend_optimization_level": 0, "xla_disable_hlo_passes": "algsimp"}
    every_form = jax.vmap(lambda a, b: [jnp.asarray(form(a, b), float) for form in FORMS])
    compiled = jax.jit(every_form).lower(*points.T[:2]).compile(options)
    programs = (program(seed, lambda form, a, b: compiled(a, b)[FORMS.index(form)]) for seed in range(PROGRAMS))
    return np.array([function(*points.T) for function in programs])


@functools.cache
def traced(seed):
    inputs, outputs = tracing.traced(lambda inputs: program(seed)(*inputs), [0.0] * 3)
    tracing.check(outputs)
    return inputs, outputs


def in_two_stages(writer, seed):
    """As a function of C. What depends on the first input alone is computed beforehand."""
    inputs, outputs = traced(seed)
    known, steady = {node: f"x[{i}]" for i, node in enumerate(inputs)}, precomputable(outputs, inputs[:1])
    kinds = ["real" if node.dtype.kind == "f" else "int" if node.dtype == bool else "long long" for node in steady]
    first = writer.body(steady, known, {})
    second = writer.body(outputs, known | {node: f"s{i}" for i, node in enumerate(steady)}, {})
    lines = [*(f"{kind} s{i};" for i, kind in enumerate(kinds)), "{", *first.lines]
    lines += [*(f"s{i} = {text};" for i, text in enumerate(first.results)), "}", *second.lines]
    lines += [f'printf("%.17g ", (double)({text}));' for text in second.results]
    return f"static void program{seed}(const real *x)\n{{\n" + "\n".join(lines) + "\n}"


def source(real, points):
    writer = Writer(real, "real", ["x", "points"])
    functions = [in_two_stages(writer, seed) for seed in range(PROGRAMS)]
    numbers = ", ".join(f"(real){x!r}" for x in points.ravel().tolist())
    calls = (f"for (int i = 0; i < {POINTS}; ++i) program{seed}(points + 3 * i);" for seed in range(PROGRAMS))
    head = ["#include <math.h>", "#include <stdio.h>", f"typedef {real} real;", *writer.tables]
    return "\n".join(
        [*head, f"static const real points[] = {{{numbers}}};", *functions, "int main(void) {", *calls, "}\n"]
    )


@pytest.mark.skipif(not shutil.which("gcc"), reason="gcc is not installed")
def test_random_programs_agree_with_jax(tmp_path):
    points = np.random.default_rng(0).uniform(-2, 2, (POINTS, 3))
    (tmp_path / "wide.c").write_text(source("double", points))
    found = np.array(target.sanitised(tmp_path, "wide.c").split(), float).reshape(PROGRAMS, POINTS, OPERATIONS)
    np.testing.assert_allclose(found, by_jax(points).transpose(0, 2, 1), rtol=1e-9, atol=1e-11)

    (tmp_path / "narrow.c").write_text(narrow := source("float", points))
    target.output("gcc", *target.STRICT, "-fsyntax-only", "narrow.c", folder=tmp_path)
    assert "double" not in narrow.replace('"%.17g ", (double)', "")


def test_a_value_that_can_hide_a_nan_shows_nothing_to_be_finite():
    def function(inputs):
        x, y, z = inputs
        product = x * y
        return [product, product + 1, jnp.exp(-z), 1 / (z * z), z * z]

    inputs, (product, plus_one, decay, inverse, square) = tracing.traced(function, [0.0] * 3)
    assert finiteness_tests([product, plus_one, decay], inputs) == [plus_one, decay, inputs[2]]
    assert finiteness_tests([inverse, square]) == [inverse, square]


def test_names_and_comments_stay_what_they_are():
    names = Names(["taken"])
    wishes = ["class", "NAN", "M_PI", "sinf", "taken", "a.b", "a b", "θ_1", "2nd", "_", "x; y", "温度"]
    expected = ["class_", "NAN_", "M_PI_", "sinf_", "taken_2", "a_b", "a_b_2", "theta_1", "x2nd", "x", "x_y", "x_2"]
    assert [names.new(wish) for wish in wishes] == expected
    assert comment("*/ a /*\n??/ ＊／ m² \\") == "* / a / * ? ?/ * / m^2 /"
