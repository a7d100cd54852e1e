"""The verifier, the printer, the schedule and the hints."""

import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from compiled import by_jax, native
from jax import lax

from mfcjax.compiler import program, verify
from mfcjax.compiler.derivative import derivatives
from mfcjax.compiler.graph import F64, I64, Graph
from mfcjax.compiler.hints import buffer, in_any_lane
from mfcjax.compiler.ops import Op
from mfcjax.compiler.optimise import optimised
from mfcjax.compiler.schedule import scheduled
from mfcjax.compiler.simplify import simplified


def halving():
    graph = Graph(simplified)
    x, loop = graph.variable(F64, Op.INPUT, 0), graph.loop()
    carry = loop.carry(x)
    ran = loop.close(carry > 1, {carry: carry * 0.5 - x.apply(Op.SIN)})
    return carry, graph.after(ran, Op.FINAL, carry)


def test_a_schedule_prints_with_what_the_loop_does_not_change_before_it():
    assert verify.schedule_text(scheduled([halving()[1]])).splitlines() == [
        "%1: float64 = input [0]",
        "%7: float64 = sin %1",
        "repeat %9",
        "  %2: float64 = carry %1 then %8",
        "  %4: bool = lt 1.0 %2",
        "  while any %4",
        "  %8: float64 = %2 * 0.5 - %7",
        "%10: float64 = final %9 %2",
        "return %10",
    ]
    assert "  %6: float64 = mul %2 0.5" in verify.graph_text([halving()[1]]).splitlines()


def test_the_verifier_finds_faults_in_a_graph():
    carry, final = halving()
    graph = final.graph
    faults = {
        "types of operands": final + graph.variable(I64),
        "detail": graph.apply(Op.LIBRARY, final),
        "inside a loop": carry,
        "reads no table": graph.apply(Op.LOAD, final, graph.variable(I64)),
    }
    for fault, node in faults.items():
        with pytest.raises(verify.Malformed, match=fault):
            verify.check_graph([node])


def test_the_verifier_finds_a_step_out_of_order():
    schedule = scheduled([halving()[1]])
    first, sine, repeat, final = schedule.steps
    with pytest.raises(verify.Malformed, match="sin"):
        verify.check_schedule(schedule._replace(steps=[first, repeat, sine, final]))


def test_a_schedule_for_a_scalar_writer_keeps_the_elementary_functions():
    translator, outputs, _ = program.translated(lambda row, _: jax.nn.relu(jnp.sin(row[0]) * row[0] + 1), 1, [])
    schedule = scheduled(optimised(translator.graph, outputs, {}), fuse=False)
    assert [step.op.name for step in schedule.steps] == ["INPUT", "SIN", "ROUNDED_MUL", "ADD", "LT", "SELECT"]


def delayed(make, x, lag):
    """A recurrence that reads what it wrote `lag` rounds before, for a number of rounds that differs by lane."""

    def step(carry):
        i, ring, y = carry
        ring = lax.dynamic_update_slice(ring, jnp.sin(y * x)[None], [i % 7])
        return i + 1, ring, y / 2 + lax.dynamic_slice(ring, [(i - lag.astype(int)) % 7], [1])[0]

    return lax.while_loop(lambda carry: carry[0] < 9 + 2 * lag, step, (0, make(7), x))[2]


def test_a_buffer_is_an_array_in_value_and_derivative():
    x, lag = np.linspace(0.2, 2, 21), np.arange(21.0) % 7
    expected = by_jax(lambda x, lag: jax.jvp(lambda x: delayed(jnp.zeros, x, lag), (x,), (1.0,)), x, lag)

    def buffered(x, lag):
        value, slopes = derivatives(lambda x: delayed(buffer, x, lag), (x,), (np.array([1.0, 2.0]),))
        return value, slopes[1] - slopes[0]

    for judged in (native, by_jax):
        np.testing.assert_allclose(judged(buffered, x, lag), expected, rtol=1e-11)


def test_a_flag_in_any_lane_holds_for_the_whole_vector():
    executable = program.Executable(program.source(lambda row, _: in_any_lane(row[0] > 0), 1, [], lanes=2).compiled())
    assert executable(6, [np.array([0.0, 1, 0, 0, 1, 0])]).tolist() == [True, True, False, False, True, True]
    assert by_jax(lambda x: in_any_lane(x > 0), np.array([0.0, 1])).all()


def test_waiting_for_other_lanes_changes_no_value_or_derivative():
    def shrunk(going, x):
        return lax.while_loop(lambda y: going(y > 1), lambda y: jnp.where(y > 1, jnp.sqrt(y) - 0.1, y), x)

    x = np.geomspace(0.5, 1e9, 19)
    value, slopes = native(lambda x: derivatives(lambda x: shrunk(in_any_lane, x), (x,), (np.ones(1),)), x)
    expected = by_jax(lambda x: jax.jvp(lambda x: shrunk(lambda flag: flag, x), (x,), (1.0,)), x)
    np.testing.assert_allclose([value, slopes[0]], expected, rtol=1e-13)


def test_a_constant_table_is_sorted_at_once():
    table = np.append(np.random.default_rng(0).integers(300, size=2000), [np.nan, -0.0])
    start = time.process_time()
    found = native(lambda i: jnp.argsort(table)[i.astype(int)], np.arange(2002.0))
    assert time.process_time() - start < 5  # a sorting network takes half a minute
    np.testing.assert_array_equal(found, np.argsort(table, kind="stable"))
