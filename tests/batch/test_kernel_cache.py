"""A kernel is never stale, and the cache stays small."""

import dataclasses
import itertools
import multiprocessing
import os
import time

import cases
import pytest
from jax import lax
from processes import elsewhere

import mfcjax
from mfcjax.base import process
from mfcjax.batch import cache, keys
from mfcjax.batch.batch import Batch
from mfcjax.batch.checkpoints import PARTIAL
from mfcjax.batch.kernel import Request

PUSH = 1.0


def batch(scenario, controller="single_loop", given=()):
    return Batch.of(scenario, [controller], given, Request(("precision",)), mfcjax.Options())


def key(scenario, controller="single_loop", given=()):
    return batch(scenario, controller, given).kernels[controller].key


def pushed(y):
    return PUSH + 0 * y


def added(_, total):
    return total + PUSH


def test_a_global_that_a_branch_or_a_loop_reads_may_be_edited(monkeypatch):
    scenario = cases.disturbed(lambda p, y: lax.cond(y > -9, pushed, pushed, y))
    looping = cases.disturbed(lambda p, y: lax.fori_loop(0, 3, added, y))
    found = set()
    for push in (1.0, 2.0):
        monkeypatch.setitem(globals(), "PUSH", push)
        assert batch(scenario)({"epsilon": 0.1}).metrics["precision"] == pytest.approx(0.1 * push, rel=1e-3)
        found.add(key(looping))
    assert len(found) == 2


def with_parts(**parts):
    return mfcjax.Scenario(cases.Servo(), mfcjax.SetPoint(1.0), t_end=1, **parts)


def test_the_key_covers_the_methods_of_a_users_metric():
    def scenario(in_result=1.0, in_follow=1.0, first=0.0):
        @dataclasses.dataclass(frozen=True)
        class Peak(mfcjax.Peak):
            start = (first,)

            def follow(self, tally, stretch, terms):
                return super().follow((in_follow * tally[0],), stretch, terms)

            def result(self, tally, floor, terms):
                return in_result * tally[0], floor

        return with_parts(metrics={"precision": Peak("error")})

    found = [key(scenario(**changes)) for changes in ({}, {}, {"in_result": 2.0}, {"in_follow": 0.5}, {"first": 1.0})]
    assert found[0] == found[1] and len(set(found)) == 4


def test_the_key_covers_how_a_users_controller_advances():
    def scenario(leak):
        class Leaky(mfcjax.AbstractController):
            def initial_state(self, model, estimate, desired):
                return 0.0

            def __call__(self, t, state, model, estimate, desired):
                return state, desired[0] - model.normal_form(t, estimate, 2).xi[0]

            def advanced(self, past, estimate, command):
                return leak * past.summed()

        return with_parts(controllers={"leaky": Leaky()})

    found = [key(scenario(leak), "leaky", ["sample_time"]) for leak in (0.9, 0.9, 0.8)]
    assert found[0] == found[1] != found[2]


def test_the_key_has_the_versions_of_the_solvers_that_a_plant_may_call():
    assert {"lineax", "optimistix"} <= cache.versions().keys()


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("MFCJAX_CACHE", str(tmp_path / "kernels"))
    monkeypatch.setattr(cache, "_loaded", {})
    return tmp_path / "kernels"


def test_code_that_was_updated_after_its_import_shares_no_key_and_stores_nothing(tmp_path, folder, monkeypatch):
    def as_imported():
        monkeypatch.setattr(process, "STAMPS", process.stamps())
        return cache.sources.__wrapped__()

    monkeypatch.setattr(process, "ROOT", tmp_path)
    (tmp_path / "solver.py").write_text("old")
    old = as_imported()
    (tmp_path / "solver.py").write_text("newer")
    mixed = cache.sources.__wrapped__()
    cache.keep("mixed", 0, lambda: 0)
    new = as_imported()
    cache.keep("new", 0, lambda: 0)
    assert len({old, mixed, new}) == 3 and new == as_imported()
    assert [path.stem for path in folder.iterdir()] == ["new"]


def test_the_cache_is_bounded_in_bytes_and_drops_what_killed_writers_left(folder, monkeypatch):
    monkeypatch.setattr(cache, "_MOST_BYTES", 2500)
    folder.mkdir()
    ages = {"old.kernel": 20, "recent.kernel": 10, "notes.txt": 9999}
    ages |= {f".killed.kernel.1{PARTIAL}": 9999, f".busy.kernel.2{PARTIAL}": 1}
    for name, age in ages.items():
        (folder / name).write_bytes(bytes(1000))
        os.utime(folder / name, (time.time() - age,) * 2)
    cache.keep("new", 0, lambda: bytes(1000))
    cache.keep("huge", 0, lambda: bytes(3000))
    assert set(os.listdir(folder)) == {"new.kernel", "recent.kernel", "notes.txt", f".busy.kernel.2{PARTIAL}"}


def simulating_in_a_fork():
    def simulate():
        return mfcjax.simulate(mfcjax.cruise.acceleration())

    def child():
        with pytest.raises(mfcjax.InputError, match=r"forked.*spawn"):
            simulate()

    simulate()
    process = multiprocessing.get_context("fork").Process(target=child)
    process.start()
    process.join(30)
    process.kill()
    return process.exitcode


@pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork")
def test_a_forked_child_says_why_it_cannot_simulate(tmp_path):
    assert elsewhere(simulating_in_a_fork, folder=tmp_path) == 0


def test_a_packaged_loops_key_is_remembered_for_the_same_objects_alone(folder, monkeypatch):
    traces = itertools.count()
    monkeypatch.setattr(keys, "_traced_key", lambda *_: str(next(traces)))

    def key(name, controller="mfc", given=()):
        cache._loaded.clear()  # only the disk remembers
        return keys.loop_key(getattr(mfcjax.cruise, name)().parametric(controller, given))

    loops = [("acceleration",), ("overtaking",), ("acceleration", "pid"), ("acceleration", "mfc", ["sample_time"])]
    assert [key(*loop) for loop in loops * 2] == list("01230123")
