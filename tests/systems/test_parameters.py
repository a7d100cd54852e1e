"""Whatever is listed as a parameter takes effect, and what cannot is refused with the remedy."""

import dataclasses
import decimal
import fractions
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import Integrator
from plants import chain

import mfcjax
from mfcjax.controllers import LinearisingLaw, OutputLoop
from mfcjax.controllers.feedback import HighGain
from mfcjax.systems.channels import ONLY, Channels


class Pushed(Integrator):
    """ẏ = u + force(), which the controller knows nothing of."""

    def delta(self, xi, eta, t):
        return self.force()


class Push(Pushed):
    push: float = 0.3

    def force(self):
        return jnp.sum(jnp.asarray(self.push))


def scenario(plant, reference=0.0, **options):
    return mfcjax.Scenario(plant, mfcjax.SetPoint(reference), t_end=10, settle_time=8, **options)


def configured(scenario, values, controller="mfc"):
    """As in a kernel: the values and the scenario's arrays are traced."""
    values = {name: np.float64(value) for name, value in values.items()}
    return eqx.filter_jit(scenario.configure)(scenario.template(controller, values), values)


def test_a_numpy_number_is_swept():
    """The error is ε × push."""
    found = mfcjax.sweep(scenario(Push(np.sqrt(0.09))), {"plant.push": [0.3, 3, 30]}, metrics=["precision"])
    np.testing.assert_allclose(found["precision"], [0.045, 0.45, 4.5], rtol=1e-3)


KINDS = [int, np.float16, np.float32, np.longdouble, np.int8, np.uint64, np.array, jnp.array, jnp.float32]


@pytest.mark.parametrize("kind", [*KINDS, fractions.Fraction, decimal.Decimal])
def test_every_kind_of_number_is_a_parameter(kind):
    made = scenario(Push(kind(2)), kind(3), model=Push(0.5))
    defaults = [made.parameters[name].default for name in ("plant.push", "model.push", "reference.values1")]
    assert defaults == [2, 0.5, 3]
    loop, valid = configured(made, {"plant.push": 0.1, "reference.values1": 0.7})
    assert valid and (loop.plant.push, loop.model.push, loop.reference[0].values[0]) == (0.1, 0.5, 0.7)


def test_the_entries_of_a_small_array_are_parameters():
    made = scenario(Push(np.array([[1.0, 2.0, 3.0], [4.0, 5.0, 6.0]])))
    loop, _ = configured(made, {"plant.push21": -1, "model.push13": 9})
    np.testing.assert_array_equal(loop.plant.push, [[1, 2, 3], [-1, 5, 6]])
    np.testing.assert_array_equal(loop.model.push, [[1, 2, 9], [4, 5, 6]])
    slope = jax.grad(lambda x: made.configure(made.template("mfc", ()), {"plant.push12": x})[0].plant.force())
    assert jax.jit(slope)(2.0) == 1


def test_tables_stay_data():
    names = [*mfcjax.cruise.acceleration().parameters, *scenario(Push(np.ones(65))).parameters]
    names += scenario(Push([np.ones(64)] * 5)).parameters
    assert not [name for name in names if name.startswith(("reference.times", "plant.road", "plant.push", "plant.des"))]


class AfterInit(Pushed):
    mass: float = 2.0
    other: float = eqx.field(default=30.0, converter=math.radians)
    weight: float = 0.0

    def __post_init__(self):
        self.weight = 9.81 * math.sqrt(self.mass)

    def force(self):
        return self.weight + self.mass + self.other


class InInit(Pushed):
    mass: float
    other: float
    weight: float = eqx.field(static=True)

    def __init__(self, mass, gravity, other=1.0):
        self.mass, self.other, self.weight = mass, other, mass * gravity

    def force(self):
        return self.weight + self.other


class InClosure(Pushed):
    mass: float
    other: float
    weight: object

    def __init__(self, kilograms=2.0, other=1.0):
        self.mass, self.other, self.weight = kilograms, other, lambda: 9.81 * kilograms

    def force(self):
        return self.weight() + self.other


@pytest.mark.parametrize("plant", [AfterInit(), InInit(2.0, 9.81), InClosure()])
def test_a_field_that_others_are_computed_from_is_refused(plant):
    made = scenario(plant)
    assert "plant.mass" not in made.parameters
    with pytest.raises(mfcjax.InputError, match=r"plant.mass cannot be varied.*Make `weight` a @property"):
        mfcjax.sweep(made, {"plant.mass": [1, 2]})
    loop, _ = configured(made, {"plant.other": 5})
    assert loop.plant.force() == pytest.approx(plant.force() - plant.other + 5)


class Constants(Pushed):
    fixed: float = eqx.field(static=True, default=1.0)
    count: int = 2
    table: np.ndarray = dataclasses.field(default_factory=lambda: np.ones(100))
    c: tuple = (1.0, 2.0)
    c1: float = 3.0

    def force(self):
        return self.c[0] + self.c1


@pytest.mark.parametrize(
    ("name", "remedy"),
    [("fixed", "static=True"), ("count", "decimal point"), ("table7", "Scale or shift"), ("c1", "Rename")],
)
def test_a_constant_is_refused_with_the_remedy(name, remedy):
    with pytest.raises(mfcjax.InputError, match=f"plant.{name} cannot be varied.*{remedy}"):
        mfcjax.simulate(scenario(Constants()), {f"plant.{name}": 1.0})


def test_fields_whose_names_clash_keep_their_values():
    assert configured(scenario(Constants()), {})[0].plant.force() == 4


def test_the_model_does_not_undo_the_plants_input_limit():
    assert scenario(Push(input_limit=0.2), model=Push()).parameters["input_limit"].default == 0.2
    with pytest.raises(mfcjax.InputError, match=r"input_limit share one value, but hold 0.2 and 3"):
        scenario(Push(input_limit=0.2), model=Push(input_limit=3.0))


def test_each_controller_keeps_its_own_values_until_one_is_given():
    made = scenario(
        Push(),
        epsilon=0.2,
        controllers={"hard": LinearisingLaw(Channels(ONLY, [OutputLoop(None, HighGain((5.0,), 0.01))]))},
    )
    for controller, values, expected in [
        ("mfc", {}, (1, 0.2)),
        ("hard", {}, (5, 0.01)),
        ("hard", {"k1": 2}, (2, 0.01)),
    ]:
        loop, valid = configured(made, values, controller)
        assert valid and tuple(jax.tree.leaves(loop.controller))[-2:] == expected


def test_a_value_that_is_given_to_a_field_that_follows_holds():
    class Follower(Push):
        twice: float = mfcjax.parameter(0.0, follows=lambda values, _: 2 * values["plant.push"])

    loop, _ = configured(scenario(Follower(twice=7.0), model=Follower()), {"plant.push": 2})
    assert (loop.plant.twice, loop.model.twice) == (7, 4)


def test_breakpoints_out_of_order_are_invalid():
    steps = mfcjax.Scenario(Push(), mfcjax.SetPoint([0, 1, 2], [1, 2]), t_end=10)
    assert [bool(configured(steps, {"reference.times1": t})[1]) for t in (1.5, 2, 3)] == [True, True, False]
    with pytest.warns(mfcjax.StudyWarning, match="1 invalid"):
        found = mfcjax.sweep(chain(1), {"plant.pulse.times1": [100.5, 101.5]})
    assert found["status"].values.tolist() == ["ok", "invalid"]
