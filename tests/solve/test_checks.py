"""Every number comes with its error: the second solve, escapes, and gradients. The right values are from SciPy."""

import functools

import cases
import control
import jax
import jax.numpy as jnp
import numpy as np
import pyadrc
import pytest
from plants import chain
from scipy.integrate import odeint

import mfcjax
from mfcjax.analysis import audit
from mfcjax.plot.view import UNRESOLVED
from mfcjax.reports.report import Report

escape, beam, rotor, spool = (functools.cache(make) for make in (cases.escape, cases.beam, cases.rotor, cases.spool))
TWO = ["peak_input", "precision"]
pytestmark = [
    pytest.mark.filterwarnings("ignore:Not every run is ok", "ignore:The sampled loop.s stability is unknown"),
    pytest.mark.usefixtures("no_unasked_margins"),
]


@pytest.mark.parametrize("audit", [0, None])
def test_an_escape_is_diverged_even_without_a_check(audit):
    """It escapes for every ε under 0.00636."""
    epsilons = [*np.geomspace(1e-4, 0.0063, 200), 0.0065, 0.01]
    found = mfcjax.sweep(escape(), {"epsilon": epsilons}, set={"controller": "single_loop"}, solver={"audit": audit})
    assert found["status"].values.tolist() == ["diverged"] * 200 + ["ok"] * 2


def test_two_states_that_escape_together_are_diverged():
    """η̇ = η³ − η + u from rest, twice. Any even number of growing modes leaves the determinant positive."""

    class Twins(mfcjax.AbstractNormalFormPlant):
        def xi0(self):
            return [0.1]

        def eta0(self):
            return [0.0, 0.0]

        def a(self, xi, eta):
            return 0.0

        def b(self, xi, eta):
            return 1.0

        def q(self, xi, eta):
            return 1e3 * (eta**3 - eta) + 1e5 * xi[0]

    scenario = mfcjax.Scenario(Twins(), mfcjax.SetPoint(0.0), t_end=100)
    found = mfcjax.sweep(scenario, {"epsilon": np.geomspace(1e-3, 0.1, 64)}, set={"controller": "single_loop"})
    assert (found["status"] == "diverged").all()


def test_simulate_checks_every_run_under_jit_and_vmap():
    """One solve gives 8.093e-7 at ε = 0.074."""

    def run(epsilon):
        return mfcjax.simulate(beam(), {"epsilon": epsilon}, metrics=TWO)

    found = jax.jit(jax.vmap(run))(jnp.array([0.074, 0.074]))
    assert found.metrics["precision"] == pytest.approx(7.4755e-7, abs=7.5e-10 + 1e-8)
    assert (found.error_estimate > 0).all() and (found.error_estimate < 1).all()


def test_xla_refines_a_run_as_the_native_back_end_does():
    """A loop that swings up magnifies its errors."""

    def run(backend, slope):
        values = {"epsilon": 1.0, "plant.slope": slope, "t_end": 20, "settle_time": 19}
        return mfcjax.simulate(chain(1), values, metrics=["precision"], options=mfcjax.Options(backend=backend))

    native, xla = (jax.vmap(functools.partial(run, backend))(jnp.array([1.0, 3.5])) for backend in ("native", "xla"))
    np.testing.assert_allclose(xla.steps, native.steps, rtol=0.02)
    np.testing.assert_allclose(xla.error_estimate, native.error_estimate, atol=0.02)
    once = mfcjax.sweep(
        chain(1),
        {"t_end": [20]},
        set={"epsilon": 1.0, "plant.slope": 3.5, "settle_time": 19},
        metrics=["precision"],
        solver={"audit": 0},
    )
    assert abs(xla.metrics["precision"][1] / once["precision"].item() - 1) > 1e-4


@functools.cache
def four_integrators():
    plant, model = (control.tf([gain], [1, 0, 0, 0, 0]) for gain in (1.02, 1))
    wave = mfcjax.Function(lambda t: jnp.cos(0.2 * np.pi * t))
    return mfcjax.Scenario(plant, wave, model=model, k=[16, 32, 24, 8], t_end=40, settle_time=25)


def misses(results):
    s, epsilon = 0.2j * np.pi, results["epsilon"].values
    feedback = sum(k / epsilon ** (4 - i) * s**i for i, k in enumerate([16, 32, 24, 8]))
    exact = np.abs(0.02 * s**4 / (s**4 + 1.02 * feedback))
    return np.abs(results["precision"].values - exact) / (1e-3 * exact + 1e-8)


def test_a_study_checks_every_run_unless_it_is_told_not_to():
    axes = {"epsilon": np.linspace(0.05, 1, 400)}
    checked, unchecked = (mfcjax.sweep(four_integrators(), axes, metrics=TWO, solver={"audit": x}) for x in (None, 0))
    assert misses(checked).max() < 1 and (checked["error_estimate"] < 1).all()
    assert misses(unchecked).max() > 1 and unchecked["error_estimate"].isnull().all()
    assert mfcjax.findings(checked)["checks"]["checked"] == 400 and not mfcjax.findings(checked)["warnings"]


def test_a_large_study_checks_all_its_runs_if_a_sample_shows_the_need(monkeypatch):
    monkeypatch.setattr(audit, "MOST_ALWAYS_CHECKED", 100)
    monkeypatch.setattr(audit, "_SAMPLE", 50)
    hard = mfcjax.sweep(four_integrators(), {"epsilon": np.linspace(0.05, 1, 400)}, metrics=TWO)
    assert misses(hard).max() < 1 and hard["error_estimate"].notnull().all()
    easy = functools.partial(mfcjax.sweep, "acceleration", {"mu": np.linspace(0.8, 1, 400)}, metrics=TWO)
    assert easy()["error_estimate"].notnull().sum() == 50
    assert easy(solver={"audit": "all"})["error_estimate"].notnull().all()


class Lorenz(mfcjax.AbstractNormalFormPlant):
    """The output is pushed by an internal state, which is chaotic for a `drive` over 25."""

    drive: float = 28.0

    def xi0(self):
        return [0.0]

    def eta0(self):
        return [1.0, 1.0, 1.0]

    def a(self, xi, eta):
        return 0.0

    def b(self, xi, eta):
        return 1.0

    def q(self, xi, eta):
        x, y, z = eta
        return [10 * (y - x), x * (self.drive - z) - y, x * y - 8 / 3 * z]

    def delta(self, xi, eta, t):
        return eta[0]


@functools.cache
def lorenz():
    with pytest.warns(mfcjax.StudyWarning, match="minimum phase"):
        return mfcjax.Scenario(Lorenz(), mfcjax.SetPoint(0.0), t_end=60, settle_time=59.5)


def test_a_run_that_never_agrees_keeps_its_status_and_is_marked_everywhere(tmp_path):
    with pytest.warns(mfcjax.StudyWarning) as caught:
        found = mfcjax.sweep(lorenz(), {"plant.drive": [10.0, 28.0]}, metrics=["precision"], out=tmp_path)
    assert (found["status"] == "ok").all() and (found["error_estimate"] >= 1).values.tolist() == [False, True]
    assert any("1 run is not resolved, with plant.drive = 28" in str(warning.message) for warning in caught)
    assert any("1 run of 2 is not resolved" in sentence for sentence in Report(found, {}).answer)
    assert "error_estimate" in (tmp_path / "results.csv").read_text()
    (figure,) = dict(mfcjax.plot.figures(found)).values()
    (marks,) = (line for line in figure.axes[0].lines if line.get_label() == UNRESOLVED)
    assert marks.get_xdata().tolist() == [28]
    assert "Not resolved" in repr(mfcjax.simulate(lorenz(), metrics=["precision"]))


def test_a_gradient_that_cannot_be_had_is_warned_of():
    with pytest.warns(mfcjax.StudyWarning, match="gradient may be wrong"):
        slope("precision", lorenz(), "plant.drive", {"plant.drive": 28.0})


def test_a_metric_of_the_estimates_name_keeps_it():
    scenario = mfcjax.Scenario(
        chain(1).plant, mfcjax.SetPoint(2.0), t_end=1, metrics={"error_estimate": mfcjax.Peak("y_d")}
    )
    found = mfcjax.sweep(scenario, {"epsilon": [0.1]}, metrics=["error_estimate"])
    assert found["error_estimate"] == 2 and found["solver_error_estimate"] < 1


def slope(metric, scenario, name, values, **settings):
    def value(x):
        return mfcjax.simulate(scenario, values | {name: x}, metrics=[metric], **settings).metrics[metric]

    return jax.grad(value)(values[name])


def test_a_gradient_includes_that_a_tables_cells_move():
    assert slope("iae", rotor(), "k2", {"k2": 0.5}) == pytest.approx(-0.102, rel=0.01)


def test_a_gradient_includes_that_a_contact_moves():
    assert slope("dent", spool(), "k1", {"k1": 100.0}) == pytest.approx(7.122e-7, rel=0.01)


@pytest.mark.parametrize("reverse_mode", [False, True])
def test_a_gradient_includes_that_a_metrics_own_jump_moves(reverse_mode):
    """y = 1 − exp(−k t) stays under ½ for ln 2 / k."""
    waiting = {"waiting": mfcjax.Integral(lambda s: jnp.where(s["y"] < 0.5, 1.0, 0.0))}
    scenario = mfcjax.Scenario(control.tf([1], [1, 0]), mfcjax.SetPoint(1.0), t_end=2, metrics=waiting)
    options = mfcjax.Options(reverse_mode=reverse_mode)
    assert slope("waiting", scenario, "k1", {"k1": 2.0}, options=options) == pytest.approx(-np.log(2) / 4, rel=0.01)


def test_the_cars_gradient_as_it_loses_traction():
    values = {"k1": 3.56, "k2": 0.99, "epsilon": 0.051, "mu": 0.72}
    peak = mfcjax.simulate("acceleration", values, metrics=["peak_torque"]).metrics["peak_torque"]
    assert slope("peak_torque", "acceleration", "k1", values) * 3.56 / peak == pytest.approx(0.0554, rel=0.01)


def test_a_sampled_loop_whose_errors_grow_is_not_taken_at_its_steps_word():
    """A lightly damped mode rings for 300 periods of 25 samples, and no step sees what the cheap ones damp away."""
    plant = control.tf([2500], [1, 0.02, 2500])
    scenario = mfcjax.Scenario(plant, mfcjax.SetPoint(1.0), t_end=40, settle_time=39)
    values = {"controller": "pid", "pid_kp": 0.0, "pid_offset": 1.0}
    found = mfcjax.sweep(scenario, {"sample_time": [0.0002, 0.0005, 0.001, 0.005]}, set=values, metrics=["precision"])
    times = np.linspace(39, 40, 100_001)
    frequency = np.sqrt(2500 - 0.01**2)
    exact = np.exp(-0.01 * times) * (np.cos(frequency * times) + 0.01 / frequency * np.sin(frequency * times))
    np.testing.assert_allclose(found["precision"], abs(exact).max(), rtol=1e-3)
    assert (found["error_estimate"] < 1).all()


class Residue(mfcjax.AbstractPhysicalPlant):
    """y = 1e-5 t under u = 1. The second state is exp(−decay t), and what the steps leave of it moves y later."""

    decay: float = 10.0

    def x0(self):
        return [0.0, 1.0]

    def f(self, x, t):
        return [(t / 10) ** 8 * x[1], -self.decay * jnp.exp(-self.decay * t)]

    def g(self, x):
        return [1e-5, 0.0]

    def h(self, x):
        return x[0]


@functools.cache
def residue():
    return mfcjax.Scenario(Residue(), mfcjax.SetPoint(0.0), t_end=10, settle_time=9)


OPEN = {"set": {"controller": "pid", "pid_kp": 0.0, "pid_offset": 1.0}, "metrics": ["precision"]}
ONE_SLOW = np.insert(np.linspace(0.001, 0.0015, 199), 100, 0.005)


@pytest.mark.parametrize(
    ("most", "sample"), [(16_384, 1024), (16_384, 50), (100, 200)], ids=["small", "medium", "large"]
)
def test_a_magnified_error_in_one_run_of_a_sweep_does_not_slip_past_the_audit(monkeypatch, most, sample):
    monkeypatch.setattr(audit, "MOST_ALWAYS_CHECKED", most)
    monkeypatch.setattr(audit, "_SAMPLE", sample)
    found = mfcjax.sweep(residue(), {"sample_time": ONE_SLOW}, **OPEN)
    np.testing.assert_allclose(found["precision"], 1e-4, rtol=1e-3)
    assert (found["error_estimate"] < 1).all()


def test_nor_does_one_in_the_tail_of_the_draws(monkeypatch):
    monkeypatch.setattr(audit, "_SAMPLE", 50)
    found = mfcjax.monte_carlo(residue(), {"sample_time": {"log_normal": [0.001, 0.45]}}, samples=1024, **OPEN)
    np.testing.assert_allclose(found["precision"], 1e-4, rtol=1e-3)


@pytest.mark.parametrize(("sample_time", "stand_in"), [(0.00025, True), (0.002, False)])
def test_the_steps_estimates_stand_in_only_where_the_audit_vouches_for_them(monkeypatch, sample_time, stand_in):
    """They do not see the magnified error, and a second solve does. It is slight at the shorter sample time."""
    monkeypatch.setattr(audit, "_SAMPLE", 20)
    study = OPEN | {"set": OPEN["set"] | {"sample_time": sample_time}}
    found = mfcjax.sweep(residue(), {"plant.decay": np.linspace(9, 10, 32)}, **study)
    errors = abs(found["precision"] / 1e-4 - 1) / 1e-3
    assert ((found["error_estimate"] < errors) == stand_in).all() and errors.max() < 0.1


class Vane(mfcjax.AbstractPhysicalPlant):
    def x0(self):
        return [0.1, 0.0]

    def f(self, x):
        return [x[1], -0.8 * x[1] * jnp.sqrt(1 + x[1] ** 2) - 3 * jnp.sin(x[0])]

    def g(self, x):
        return [0.0, 2.0]

    def h(self, x):
        return x[0]


@functools.cache
def vane():
    return mfcjax.Scenario(Vane(), mfcjax.SetPoint(1.0), k=[4, 4], t_end=4, settle_time=3)


def vanes_precision(epsilon, resolution, delay):
    """Under pyadrc at 50 Hz, with a dead time of one sample and a bit."""

    def rate(t, x, u):
        return [x[1], -0.8 * x[1] * np.hypot(1, x[1]) - 3 * np.sin(x[0]) + 2 * u]

    x, commands, errors = [0.1, 0.0], [0.0, 0.0], []
    start = np.round(0.1 / resolution) * resolution
    law = pyadrc.StateSpace(2, 0.02, b0=2, w_cl=2 / epsilon, k_eso=10 * epsilon, eso_init=(start, 0, 0))
    for sample in range(200):
        commands.append(law(np.round(x[0] / resolution) * resolution, commands[-1], 1.0))
        for length, u in zip([delay - 0.02, 0.04 - delay], commands[-3:-1], strict=True):
            states = odeint(rate, x, np.linspace(0, length, 5), (u,), rtol=1e-13, atol=1e-14, tfirst=True)
            x = states[-1]
            errors.append(abs(states[:, 0] - 1).max() * (sample >= 150))
    return max(errors)


ENCODER = {"controller": "single_loop_observer", "sample_time": 0.02, "observer_epsilon": 0.05}


@pytest.mark.parametrize(
    "design",
    [
        (0.6655554607564902, 3.64503351728804e-05, 0.024598103903733043),
        (0.6409299913130749, 4.369741853785765e-05, 0.026384892289974024),
    ],
)
def test_two_solves_that_flip_the_same_count_wrongly_are_not_believed(design):
    """They come equally close to a flip, by chance, and are off by 6 and by 4 times the promise."""
    values = ENCODER | dict(zip(["epsilon", "resolution.y", "actuator.delay"], design, strict=True))
    run = mfcjax.simulate(vane(), values, metrics=["precision"])
    assert run.metrics["precision"] == pytest.approx(vanes_precision(*design), rel=1e-3) and run.error_estimate < 1


def test_counts_too_fine_to_matter_leave_a_run_resolved():
    values = ENCODER | {"epsilon": 0.9, "actuator.delay": 0.025}
    found = mfcjax.sweep(vane(), {"resolution.y": np.geomspace(1e-12, 1e-10, 32)}, set=values, metrics=["precision"])
    np.testing.assert_allclose(found["precision"], vanes_precision(0.9, 1e-12, 0.025), rtol=1e-3)
    assert (found["error_estimate"] < 1).all()


def test_tuning_ends_on_the_feasible_side():
    """ε = 0.9 with k = [112, 12.8] keeps both limits, at 0.05036."""
    bounds, limits = {"epsilon": [0.1, 1], "k1": [20, 400], "k2": [4, 40]}, {"iae": 0.0016, "dent": 4e-5}
    design = mfcjax.tune(spool(), "input_energy", bounds, limits=limits, metrics=["dent"], starts=2, iterations=60)
    assert design["feasible"] and design["iae"] <= 0.0016 and design["dent"] <= 4e-5
    assert design["input_energy"] <= 0.05036 and design["error_estimate"] < 1


def test_tuning_does_as_well_as_differential_evolution_on_a_settling_time():
    """SciPy's finds 50.8 s. The plant has zeros in the right half plane, but the law does not invert it."""
    model = control.tf([0.7], [150, 1])
    scenario = mfcjax.Scenario(model * control.tf(*control.pade(20, 3)), mfcjax.SetPoint(1.0), model=model, t_end=600)
    bounds, fixed = (
        {"pid_kp": [0.5, 30], "pid_ki": [0.001, 1], "pid_kd": [0.1, 200]},
        {"controller": "pid", "pid_filter": 2},
    )
    design = mfcjax.tune(scenario, "settling_time", bounds, set=fixed, limits={"overshoot": 5}, metrics=["overshoot"])
    assert design["feasible"] and design["settling_time"] < 50.85 and not scenario.warnings
