"""The compiler must not change what a function computes. JAX's own evaluation, an operation at a time, is the judge."""

import platform

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from compiled import by_jax, native
from jax import lax
from scipy import special

from mfcjax.compiler import program
from mfcjax.compiler.derivative import derivatives

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

SPECIAL = np.array([0.0, -0.0, 1, -1, 2, -3, 0.5, -0.5, 2.5, 49, np.inf, -np.inf, np.nan, 1e300, -1e-300, 710, 2**63])


def whole_range(rng, count=4000):
    anything = rng.integers(0, 2**64, count, dtype=np.uint64).view(float)
    near_one = 1 + rng.normal(size=count) * 10.0 ** rng.uniform(-16, 0, count)
    spans = [rng.uniform(-reach, reach, count) for reach in (1, 10, 750, 1e12)]
    return np.concatenate([*spans, anything, near_one, np.arange(count) * np.pi / 2, SPECIAL, [5e-324]])


def ulps(found, exact):
    rounded = np.asarray(exact, float)
    errors = np.nan_to_num(np.abs(found - exact) / np.spacing(np.abs(rounded)), nan=np.inf)
    return np.where((found == rounded) | (np.isnan(found) & np.isnan(rounded)), 0, errors).max()


UNARY = "sin cos tan arcsin arccos arctan sinh cosh tanh arcsinh arccosh arctanh exp exp2 expm1 log log2 log10 log1p"
UNARY = [*UNARY.split(), "cbrt", "sqrt"]
BINARY = ["power", "arctan2", "fmod", "hypot"]


def test_elementary_functions_are_within_4_ulp_on_the_whole_line():
    """NumPy's long double is the judge."""
    rng = np.random.default_rng(0)
    x = np.concatenate([whole_range(rng), np.repeat(SPECIAL, len(SPECIAL)), rng.uniform(0.7, 1.4, 4000)])
    y = np.concatenate([rng.permutation(whole_range(rng)), np.tile(SPECIAL, len(SPECIAL)), rng.normal(0, 999, 4000)])

    def functions(lib, x, y):
        return {name: getattr(lib, name)(x) for name in UNARY} | {name: getattr(lib, name)(x, y) for name in BINARY}

    found, exact = native(lambda x, y: functions(jnp, x, y), x, y, hot=True), functions(np, *np.longdouble([x, y]))
    assert {name: error for name in found if (error := ulps(found[name], exact[name])) > 4} == {}


def test_a_lane_gets_the_same_bits_whether_or_not_a_neighbour_takes_a_branch():
    narrow = np.random.default_rng(0).uniform(-0.4, 0.4, 64)
    mixed = np.where(np.arange(64) % 2, narrow, np.repeat([2.0, 1e15, np.inf, np.nan], 16))
    found = np.array(native(lambda x: [jnp.sin(x), jnp.cos(x), jnp.tan(x), jnp.arctan(x)], np.append(narrow, mixed)))
    np.testing.assert_array_equal(found[:, 1:64:2], found[:, 65::2])


def test_round_angles_give_round_values():
    found = native(lambda x: [jnp.sin(x), jnp.cos(x), jnp.exp(x), jnp.arctan(x)], np.array([0, np.pi / 2, np.pi]))
    assert [values[0] for values in found] == [0, 1, 1, 0] and found[0][1] == 1 and found[1][2] == -1
    assert np.signbit(native(jnp.arctan, np.array([-0.0])))


def test_the_inverse_error_function():
    x = np.concatenate([np.linspace(-1, 1, 2001), 1 - np.geomspace(2e-16, 0.1, 500), [1e-300, 2, np.nan]])
    assert ulps(native(lax.erf_inv, x), special.erfinv(x)) < 16


def test_a_seed_gives_jaxs_draws():
    def draws(seed, number):
        key = jax.random.fold_in(jax.random.key(seed.astype(jnp.uint32)), number.astype(int))
        keys = jax.random.split(jax.random.wrap_key_data(jax.random.key_data(key)))
        return jax.random.normal(key, (3,)), jax.random.uniform(keys[1], (2,), jnp.float32)

    columns = np.array([0.0, 7, 2**32 - 1]), np.array([0.0, 12345, 2**31])
    for found, expected in zip(native(draws, *columns), by_jax(draws, *columns), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-13)


def integer(x, dtype=jnp.int64):
    return x.astype(dtype)


TABLE = np.sin(np.linspace(0, 3, 1000))
SCALAR_OPERATIONS = [
    *(lambda a, b, c, name=name: getattr(jnp, name)(a) for name in UNARY if name not in ("sin", "cos", "tan")),
    *(lambda a, b, c, name=name: getattr(jnp, name)(jnp.clip(a, -1e6, 1e6)) for name in ("sin", "cos", "tan")),
    *(lambda a, b, c, name=name: getattr(jnp, name)(a, b) for name in [*BINARY, "add", "subtract", "multiply"]),
    *(lambda a, b, c, n=n: getattr(jnp, n)(a, b) for n in ("divide", "maximum", "minimum", "fmax", "nextafter", "mod")),
    *(lambda a, b, c, n=n: getattr(jnp, n)(a, b) for n in ("floor_divide", "heaviside", "logaddexp")),
    *(lambda a, b, c, n=n: getattr(jnp, n)(a) for n in ("abs", "negative", "sign", "floor", "ceil", "rint", "trunc")),
    *(lambda a, b, c, f=f: f(a) for f in (lax.round, lax.rsqrt, lax.erf, lax.erfc, jax.nn.sigmoid, jax.nn.relu)),
    *(lambda a, b, c, f=f: f(a) for f in (jnp.square, jnp.isfinite, jnp.isnan, jnp.nan_to_num, lax.stop_gradient)),
    *(lambda a, b, c, f=f: f(a, b) for f in (jnp.less, jnp.greater_equal, jnp.equal, jnp.not_equal, jnp.logical_xor)),
    *(lambda a, b, c, t=t: integer(a, t) for t in (jnp.int64, jnp.int32, jnp.uint32, jnp.uint8, jnp.float32, bool)),
    *(lambda a, b, c, f=f: f(integer(a), integer(b)) for f in (lax.rem, lax.mul, lax.max, lax.bitwise_xor)),
    lambda a, b, c: jnp.where(integer(b) == 0, 0, lax.div(integer(a), integer(b))),  # JAX leaves n / 0 open
    *(lambda a, b, c, f=f: f(integer(a), integer(b)) for f in (lax.shift_left, lax.shift_right_arithmetic)),
    lambda a, b, c: lax.shift_right_logical(~integer(a, jnp.int32), integer(b, jnp.int32)),
    lambda a, b, c: lax.div(integer(a, jnp.uint32), integer(b, jnp.uint32)),
    lambda a, b, c: jnp.tanh(integer(a, jnp.float32)) > 0.5,
    lambda a, b, c: jnp.where(a > b, b, c),
    lambda a, b, c: jnp.clip(a, b, c),
    lambda a, b, c: a**3,
    lambda a, b, c: jnp.floor(a / 49) + jnp.floor(49 / b),
    lambda a, b, c: jnp.interp(a, np.linspace(-3, 3, 1000), TABLE),
    lambda a, b, c: jnp.asarray(TABLE)[integer(a)],
    lambda a, b, c: jnp.take(jnp.stack([a, b, c]), integer(b)),
    lambda a, b, c: jnp.stack([a, b, c]).at[integer(c)].set(7.0)[1],
    lambda a, b, c: jnp.stack([a, b, c]).at[integer(c)].max(7.0, mode="clip")[2],
    lambda a, b, c: lax.dynamic_update_slice(jnp.stack([a, b, c]), jnp.ones(2), [integer(a)])[0],
    lambda a, b, c: jnp.sort(jnp.stack([a, b, c]))[1],
    lambda a, b, c: jnp.argmax(jnp.stack([a, b, c])),
    lambda a, b, c: lax.switch(integer(a, jnp.int32), [jnp.negative, jnp.abs, jnp.square], b),
]


@pytest.mark.parametrize("seed", range(2))
def test_random_programs_with_special_values(seed):
    """Each operation takes earlier results. It is judged on the operands that it really got, so no error adds up."""
    rng = np.random.default_rng(seed)
    columns = np.where(rng.random((4, 3001)) < 0.6, rng.choice(SPECIAL, (4, 3001)), rng.normal(0, 3, (4, 3001)))
    steps = [
        (SCALAR_OPERATIONS[i], [rng.integers(4 if rng.random() < 0.7 else 4 + done) for _ in range(3)])
        for done, i in enumerate(rng.permutation(len(SCALAR_OPERATIONS)))
    ]

    def chained(*values):
        for operation, operands in steps:
            values += (jnp.asarray(operation(*(values[i] for i in operands)), float),)
        return values

    def one_by_one(*values):
        return [jnp.asarray(operation(*(values[i] for i in operands)), float) for operation, operands in steps]

    found = np.array(native(chained, *columns))
    is_normal = (found == 0) | ~(np.abs(found) < 2.3e-308)  # XLA takes subnormal numbers for zero
    for (operation, operands), ours, theirs in zip(steps, found[4:], by_jax(one_by_one, *found), strict=True):
        kept = is_normal[operands].all(0)
        line = f"line {operation.__code__.co_firstlineno} {operation.__defaults__}"
        np.testing.assert_allclose(ours[kept], theirs[kept], rtol=1e-12, atol=2.3e-308, err_msg=line)


@jax.custom_jvp
def misdirected(x):
    return jnp.sin(x)


misdirected.defjvps(lambda t, y, x: 7 * t)


def halvings(x):
    return lax.while_loop(lambda c: c[0] > 1e-3, lambda c: (c[0] / 2, c[1] + c[0] ** 2), (jnp.abs(x), 0 * x))[1]


def mass_matrix(x, p):
    return jnp.array([[1e-9 * p, x[0], 1], [x[1], 3.0, p], [2, x[2], 0]])


def long_scan(x, p):
    carry, ys = lax.scan(lambda c, w: (jnp.sin(c * p) + w, c[:2] * w), x, TABLE[:300], reverse=True)
    return jnp.array([*carry, ys[integer(99 * x[0] ** 2), 1], ys[:, 0].sum()])


def nested_branches(x, p):
    """`shared` is needed by two branches, and the loop's test by one of a pair that share a jump."""
    shared = jnp.exp(x[1] * p)

    def inner():
        return lax.cond(x[1] > 0.5, lambda: (jnp.cos(shared), shared / p), lambda: (x[2], p))

    def body(carry):
        return lax.cond(carry[0] > 2, lambda: (carry[0] / 3, jnp.sin(carry[1])), lambda: (carry[0] - 0.4, carry[1]))

    a, b = lax.cond(x[0] > 0, inner, lambda: (p, x[0]))
    c = lax.cond(x[0] > 0, lambda: a * shared, lambda: b)
    return jnp.array([a, b, c, *lax.while_loop(lambda carry: body(carry)[0] > 0, body, (5 * p, c))])


def diffused(x, p):
    """Written out where it is read, an entry would take 3²⁰ operations."""
    u = jnp.sin(x[0] * TABLE[:200])
    for _ in range(20):
        u = u / 2 + p / 8 * (jnp.roll(u, 1) + jnp.roll(u, -1))
    return u[::70]


FUNCTIONS = {
    "arithmetic": lambda x, p: (x[0] / p - 0 * x[1]) ** 3 * -(x[2] ** -2) + p**x / jnp.cos(p) + x % p - (-x[2]),
    "elementary": lambda x, p: jnp.stack(
        [*(getattr(jnp, name)(p / 3 + (name == "arccosh")) for name in UNARY), jnp.arctan2(x[0], p), lax.erf(p)]
    ),
    "arrays": lambda x, p: (
        jnp.outer(x, x[::-1]).T @ jnp.concatenate([x[1:], p[None]]) + jnp.tile(jnp.pad(x, 1), 2)[3:6]
    ),
    "batched products": lambda x, p: jnp.einsum("bij,bj->bi", TABLE[:18].reshape(2, 3, 3) * p, jnp.stack([x, x**2])),
    "updates": lambda x, p: jnp.prod(x.at[1].set(p)) + jnp.max(x) + jnp.linalg.norm(x) + jnp.cumsum(x) + jnp.diag(x),
    "custom derivative": lambda x, p: jax.nn.softplus(x) + misdirected(x * p) + lax.stop_gradient(x[2]),
    "table": lambda x, p: jnp.interp(x, jnp.linspace(-3, p, 1000), TABLE * p) + jnp.max(TABLE[::-2] * p),
    "table of two axes": lambda x, p: jax.scipy.ndimage.map_coordinates(TABLE.reshape(25, 40), list(9 * x[:2]), 1),
    "control flow": lambda x, p: lax.cond(x[0] > 0, halvings, jnp.exp, x[1] * p) + jnp.clip(x[2], -p, p),
    "stencil": diffused,
    "scan": long_scan,
    "short scan": lambda x, p: (
        lax.scan(lambda c, w: (halvings(c * w / 9) + p,) * 2, x[0], TABLE[500:520])[1][2:] * x[1]
    ),
    "nested branches": nested_branches,
    "solve": lambda x, p: jnp.linalg.solve(mass_matrix(x, p), x) + jnp.linalg.det(jnp.kron(np.eye(2), jnp.diag(x))),
    "factors": lambda x, p: jax.scipy.linalg.lu_solve(jax.scipy.linalg.lu_factor(mass_matrix(x, p)), x),
    "cholesky": lambda x, p: jax.scipy.linalg.cho_solve(
        (jnp.linalg.cholesky(jnp.outer(x, x) + p * np.eye(3)), True), x
    ),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_values_and_derivatives_are_unchanged(name):
    def function(z):
        return FUNCTIONS[name](z[:3], z[3])

    rng = np.random.default_rng(0)
    columns = [*rng.normal(size=(3, 11)), rng.uniform(0.5, 2, 11)]
    found = native(lambda *z: derivatives(function, (jnp.stack(z),), (np.eye(4),)), *columns)
    expected = by_jax(
        lambda *z: (function(jnp.stack(z)), jnp.moveaxis(jax.jacfwd(function)(jnp.stack(z)), -1, 0)), *columns
    )
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-11)


def test_a_short_recording_is_no_more_to_compile_than_a_long_one():
    def size(length):
        def record(row, _):
            return lax.scan(lambda c, _: (halvings(c) + 1,) * 2, row[0], length=length)[1][:-1]

        return len(program.source(record, 1, []).module)

    assert size(100) < 1.2 * size(1000)


def test_a_large_mask_on_a_matrix_of_scalars_is_not_read_at_run_time():
    def total(row, _):
        return jnp.where(np.eye(12, dtype=bool), jnp.outer(jnp.stack(row), jnp.stack(row)), 0.0).sum()

    source = program.source(total, 12, [])
    assert not source.layout.tables and program.Executable(source.compiled())(1, [2.0] * 12) == 48


def test_twins_give_the_right_result_whether_or_not_they_are_equal():
    def force(lib, x, size, width):
        return lib.sqrt(x * x + size) / lib.sqrt(width + lib.sin(x * size) ** 2)

    def step(lib, x, row):
        return x + force(lib, x, row[0], row[2]) - force(lib, x, row[1], row[3]) / 3

    def function(row, _):
        return lax.while_loop(lambda c: c[0] < 3, lambda c: (c[0] + 1, step(jnp, c[1], row)), (0, row[4]))[1]

    row = np.random.default_rng(0).uniform(1, 2, (5, 64))
    row[1, :32], row[3, 16:45], row[3, 0] = row[0, :32], row[2, 16:45], np.nan  # one pair, both, the other, neither
    shared, plain = (program.source(function, 5, [], twins=twins) for twins in ([(0, 1), (2, 3)], []))
    found = program.Executable(shared.compiled())(64, list(row))
    np.testing.assert_allclose(found, step(np, step(np, step(np, row[4], row), row), row), rtol=1e-13)
    assert shared.module.count("br i1") > plain.module.count("br i1")


def test_zeros_of_two_signs_are_no_twins():
    def turn(row, _):
        def step(c):
            return c[0] + 1, jnp.arctan2(row[0], -1 - c[0]) - jnp.arctan2(row[1], -1 - c[0])

        return lax.while_loop(lambda c: c[0] < 2, step, (0.0, 0.0))[1]

    source = program.source(turn, 2, [], twins=[(0, 1)])
    assert program.Executable(source.compiled())(1, [0.0, -0.0]) == 2 * np.pi


def test_branches_with_one_condition_may_have_constants_between_them():
    x = np.linspace(-2, 2, 32)
    found = native(lambda x: [lax.cond(x > 1, lambda: x * x, lambda c=c: c) for c in (1.5, 2.5)], x)
    np.testing.assert_array_equal(found, np.where(x > 1, x * x, [[1.5], [2.5]]))


def test_branches_nest_to_any_depth():
    def pieces(choose, x):
        y = x * x
        for i in range(400):
            y = choose(x < 5 - i / 128, y + x, x * 2)
        return y

    x = np.linspace(-2, 6, 33)
    found = native(lambda x: pieces(lambda holds, a, b: lax.cond(holds, lambda: a, lambda: b), x), x)
    np.testing.assert_array_equal(found, pieces(np.where, x))


def test_a_loop_in_a_branch_that_is_not_taken_does_not_run():
    def count_up(x):
        return lax.while_loop(lambda x: x != 3, lambda x: x + 1, x)

    found = native(lambda x: lax.cond(x % 1 == 0, count_up, jnp.negative, x), np.array([-2.0, 0.5, np.nan]))
    np.testing.assert_array_equal(found, [3, -0.5, np.nan])


@pytest.mark.skipif(platform.system() != "Linux", reason="it guards memory with mprotect")
def test_no_index_reads_outside_its_table():
    """The table fills a page whose neighbours cannot be read, so one stray access would end the process."""
    import ctypes
    import mmap

    memory = mmap.mmap(-1, 3 * mmap.PAGESIZE)
    pages = np.frombuffer(memory, float).reshape(3, -1)
    pages[1] = np.arange(pages.shape[1])
    for page in pages[::2]:
        assert ctypes.CDLL(None).mprotect(ctypes.c_void_p(page.ctypes.data), mmap.PAGESIZE, 0) == 0

    def read(x, table):
        promised = table.at[integer(x)].get(mode="promise_in_bounds")
        return promised, lax.dynamic_slice(table, [integer(x, jnp.uint64)], [2])[1], jnp.interp(x, table, table)

    last = pages.shape[1] - 1
    found = native(read, np.array([np.nan, np.inf, -1e300, last + 1, 3]), shared=[pages[1]])
    np.testing.assert_array_equal(found, [[0, last, 0, last, 3], [1, last, 1, last, 4], [np.nan, last, 0, last, 3]])


def test_only_what_a_result_needs_must_be_supported():
    def spectrum(x):
        return jnp.abs(jnp.fft.fft(jnp.stack([x, x])))[0]

    assert native(lambda x: (spectrum(x), 2 * x)[1], np.ones(1)) == 2
    line = spectrum.__code__.co_firstlineno + 1
    with pytest.raises(program.Unsupported, match=rf"complex128.*test_translation\.py, line {line}"):
        native(spectrum, np.ones(1))
