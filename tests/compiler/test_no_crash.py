"""Large frames, other machines, and functions that the compiler cannot take."""

import struct
import threading
from concurrent.futures import ThreadPoolExecutor

import cases
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from compiled import by_jax, native
from jax import lax
from processes import elsewhere

import mfcjax
from mfcjax.batch import native as back_end
from mfcjax.batch.batch import Batch
from mfcjax.batch.kernel import Request
from mfcjax.compiler import foreign, machine, program
from mfcjax.compiler.rules import RULES
from mfcjax.compiler.translate import Translator

STACK = 256 * 1024
WEIGHTS = np.arange(1.0, 53)


def with_a_huge_frame():
    """Each product is needed twice, and the second time only once all are known."""

    def function(row, _):
        products = jnp.outer(row[0] + WEIGHTS, row[1] + WEIGHTS)
        return (products * products.sum()).sum()

    executable = program.Executable(program.source(function, 2, [], hot=False, lanes=16).compiled())
    threading.stack_size(STACK)
    with ThreadPoolExecutor(1) as pool:
        return executable.frame, pool.submit(executable, 1, [1.0, 2.0]).result()


def test_a_frame_may_be_larger_than_the_calling_threads_stack(tmp_path):
    frame, found = elsewhere(with_a_huge_frame, folder=tmp_path)
    assert frame > STACK and found == ((1 + WEIGHTS).sum() * (2 + WEIGHTS).sum()) ** 2


@pytest.fixture(scope="module")
def car():
    batch = Batch.of(mfcjax.cruise.acceleration(), ["mfc"], (), Request(("peak_torque",)), mfcjax.Options())
    return batch, back_end.source(batch.kernels["mfc"], lanes=2)._replace(level=0)


def test_the_cars_kernel_compiles_for_other_processors(car):
    batch, source = car
    arm = source.compiled(machine.Target("aarch64-unknown-linux-gnu", "generic"))
    plain = source.compiled(machine.Target("x86_64-unknown-linux-gnu", "x86-64"))
    assert [struct.unpack_from("<H", code.binary, 18)[0] for code in (arm, plain)] == [183, 62]  # ELF's machine types
    if machine.host().triple == "x86_64-unknown-linux-gnu":  # without AVX or FMA, it gives the reference value
        result, _ = program.Executable(plain)(1, list(batch.defaults.values()), batch.kernels["mfc"].data)
        assert result.metrics["peak_torque"] == pytest.approx(318.8117, rel=1e-3)


def undefined_symbols(binary):
    """Of a 64-bit object file, in ELF or Mach-O."""

    def text(start):
        return binary[start : binary.index(0, start)].decode()

    if binary.startswith(b"\x7fELF"):
        (first,), (count,) = struct.unpack_from("<Q", binary, 40), struct.unpack_from("<H", binary, 60)
        sections = [struct.unpack_from("<4xI16xQQI", binary, first + 64 * i) for i in range(count)]
        _, start, size, strings = next(section for section in sections if section[0] == 2)  # SHT_SYMTAB
        symbols = struct.iter_unpack("<I2xH16x", binary[start : start + size])
        return {text(sections[strings][1] + name) for name, section in symbols if name and not section}
    place = 32
    while (command := struct.unpack_from("<5I", binary, place))[0] != 2:  # LC_SYMTAB
        place += command[1]
    _, _, start, count, strings = command
    symbols = struct.iter_unpack("<IB11x", binary[start : start + 16 * count])
    return {text(strings + name).removeprefix("_") for name, kind in symbols if kind == 1}  # N_UNDF | N_EXT


@pytest.mark.parametrize(
    "triple",
    # On Windows, llvmlite asks for ELF.
    ["x86_64-pc-windows-msvc-elf", "arm64-apple-darwin", "x86_64-apple-darwin", "aarch64-unknown-linux-gnu"],
)
def test_the_cars_kernel_calls_only_what_we_provide(car, triple):
    called, on_windows = undefined_symbols(car[1].compiled(machine.Target(triple)).binary), "windows" in triple
    assert {"mfcjax.sin"} <= called <= machine.provided(on_windows).keys()
    assert ("__chkstk" in called) == on_windows


def test_a_while_loop_under_vmap():
    def shrunk(x):
        def alone(y):
            return lax.while_loop(lambda c: c[0] > 1, lambda c: (c[0] / 3, c[1] + c[0]), (y, jnp.ones(2)))[1]

        return jax.vmap(jax.vmap(alone))(x * np.array([[1.0, 50, 3], [900, 0, 10]]))

    x = np.linspace(0, 4, 9)
    np.testing.assert_allclose(native(shrunk, x), by_jax(shrunk, x), rtol=1e-14)
    found = mfcjax.simulate(cases.newton(), metrics=["precision"])
    assert found.metrics["precision"] == pytest.approx(0.57891, rel=1e-3)


def broken(*_):
    raise RuntimeError("nobody foresaw this")


def test_a_rule_that_fails_is_named_with_the_users_line(monkeypatch):
    monkeypatch.setitem(RULES, "tanh", broken)
    with pytest.raises(program.Unsupported, match=r"`tanh`.*RuntimeError: nobody foresaw this.*test_no_crash\.py"):
        native(lambda x: jnp.tanh(x), np.ones(1))


def test_xla_takes_over_where_the_translator_or_llvm_fails(monkeypatch):
    """XLA compiles once, and does so without the translator."""
    scenario = cases.disturbed(lambda p, y: 2.0)

    def solved():
        batch = Batch.of(scenario, ["single_loop"], (), Request(("precision",)), mfcjax.Options())
        assert batch({"epsilon": 0.1}).metrics["precision"] == pytest.approx(0.2, rel=1e-3)
        return batch

    monkeypatch.setattr(machine, "host", lambda: machine.Target("unheard-of"))  # so that no kernel is in the cache
    with monkeypatch.context() as patch:
        patch.setattr(Translator, "call", broken)
        batch = solved()
    assert batch.backend == "xla" and "nobody foresaw this" in batch.notes[0]

    monkeypatch.setattr(machine, "machine_code", broken)
    with pytest.warns(mfcjax.StudyWarning, match="nobody foresaw this.*XLA takes over"):
        solved()


@pytest.mark.parametrize("lanes", [1, 2, 4])
def test_a_call_leaves_the_arguments_of_the_next_as_they_were(lanes):
    """Those on the stack are kept in a register that is wider than the lanes."""
    constants, asked = (*[0.0] * 7, 2.0, 3.0, 5.0, 7.0), set()

    def function(row, _):
        return sum(foreign.ask(row[0] + i, *constants) for i in range(4))

    with foreign.answering(lambda _, *rest: asked.add(rest) or 0.0, 1 + len(constants)):
        program.Executable(program.source(function, 1, [], lanes=lanes).compiled())(lanes, [np.zeros(lanes)])
    assert asked == {constants}
