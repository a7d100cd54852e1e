"""The paper's claims. Each gives (the claim, what we find, whether it holds)."""

import numpy as np
from cost import cost
from runs import run
from scipy.optimize import brentq

import mfcjax


def verdict(holds):
    return "yes" if holds else "**no**"


def metric(name, *arguments, **values):
    return float(run(*arguments, **values).metrics[name])


def same_input():
    efficient, classical = (run("acceleration", c).signals["u"] for c in ("mfc", "mfc_nonlinear"))
    gap = float(abs(efficient - classical).max() / abs(efficient).max())
    return "Both forms of MFC give the same input", f"They differ by {gap:.0e} of the peak", verdict(gap < 1e-3)


def same_precision():
    mfc, single = (metric("precision", "acceleration", c, settle_time=15) for c in ("mfc", "single_loop"))
    found = f"{mfc:.5g} and {single:.5g} rad/s from 15 s on"
    return "MFC has the precision of the single loop", found, verdict(abs(mfc / single - 1) < 1e-3)


def initial_input():
    mfc, single = (
        [float(run("acceleration", c, e).signals["u"][0]) for e in (0.25, 0.01)] for c in ("mfc", "single_loop")
    )
    found = "{:.4g} and {:.4g} N m at ε = 0.25 and 0.01; the single loop asks for {:.4g} and {:.4g}".format(
        *mfc, *single
    )
    return "MFC's u(0) does not depend on ε", found, verdict(np.isclose(*mfc, rtol=1e-9))


def peaking():
    peaks = [[metric("peak_torque", s, c) for c in ("mfc", "single_loop")] for s in ("acceleration", "deceleration")]
    found = "{:.0f} against {:.0f} N m accelerating, {:.0f} against {:.0f} decelerating".format(*np.ravel(peaks))
    return "MFC attenuates the torque peak", found, verdict(all(mfc < single for mfc, single in peaks))


def peak_against_epsilon():
    mfc, single = ([metric("peak_torque", "overtaking", c, e) for e in (0.25, 0.05)] for c in ("mfc", "single_loop"))
    found = (
        "From ε = 0.25 to 0.05, MFC's goes from {:.0f} to {:.0f} N m, the single loop's from {:.0f} to {:.0f}".format(
            *mfc, *single
        )
    )
    return (
        "A smaller ε raises the single loop's peak and hardly MFC's",
        found,
        verdict(mfc[1] / mfc[0] < 1.1 < single[1] / single[0]),
    )


def road_change():
    swings = [float(np.ptp(run("overtaking", "mfc", e).to_pandas()["T_m"].loc[10:13])) for e in (0.25, 0.05)]
    found = "The torque swings by {:.0f} N m at ε = 0.25 and by {:.0f} at 0.05".format(*swings)
    return "A smaller ε reacts less aggressively to the wet road", found, verdict(swings[1] < swings[0])


def _as_epsilon_falls(name, unit):
    errors = [metric(name, "acceleration", "mfc", e) for e in (0.15, 0.05, 0.02, 0.01)]
    return f"{', '.join(f'{e:.3g}' for e in errors)} {unit} at ε = 0.15, 0.05, 0.02, 0.01", verdict(
        errors[3] < errors[1] / 5
    )


def output_error():
    return "The error y − y_d can be made arbitrarily small", *_as_epsilon_falls("precision", "rad/s")


def speed_error():
    found, holds = _as_epsilon_falls("speed_error_kmh", "km/h")
    return "So can the speed error v_x − v_x,d", f"{found}: the tyre's slip sets a floor", holds


def theorem_1():
    bound = mfcjax.guarantee(mfcjax.cruise.acceleration()).precision(0.01)
    error = metric("state_error", "acceleration", "mfc", 0.01, settle_time=15)
    return (
        "Theorem 1 bounds ‖ξ − ξ_d‖",
        f"At ε = 0.01 the bound is {bound:.3g}, and the error {error:.2g}",
        verdict(error <= bound),
    )


def phase_margin():
    p = {name: parameter.default for name, parameter in mfcjax.cruise.acceleration().parameters.items()}

    def margin(b0):
        def open_loop(w):
            s = 1j * w
            return b0 * (p["k_p"] + p["k_i"] / s) / (s**2 + p["pi_a2"] * s + p["pi_a1"])

        crossover = brentq(lambda w: abs(open_loop(w)) - 1, 1e-5, 100)
        return 180 + np.degrees(np.angle(open_loop(crossover))), crossover

    printed, corrected = margin(1 / p["pi_b0"]), margin(p["pi_b0"])
    found = "{:.1f}° at {:.3f} rad/s with b₀ as printed; {:.2f}° at {:.3f} rad/s with its reciprocal".format(
        *printed, *corrected
    )
    holds = [np.allclose(result, (75, 1), rtol=0.01) for result in (printed, corrected)]
    return (
        "The PI design has a phase margin of 75° at 1 rad/s",
        found,
        "yes" if holds[0] else "**only with b₀ corrected**" if holds[1] else "**no**",
    )


def steady_error():
    errors = [
        abs(float(run("acceleration", c, 0.05, t_end=80).signals["error"][-1]))
        for c in ("mfc_pi", "single_loop_pi", "mfc")
    ]
    found = "At 80 s it is {:.0e} and {:.0e} rad/s with PI, and {:.3g} with high gain at ε = 0.05".format(*errors)
    return "PI removes the steady error", found, verdict(max(errors[:2]) < 1e-3 * errors[2])


def pi_peaking():
    peaks = [metric("peak_torque", "acceleration", c) for c in ("single_loop_pi", "mfc_pi", "single_loop")]
    found = "{:.0f} N m, against {:.0f} for MFC with PI and {:.0f} for the high-gain single loop".format(*peaks)
    return "The single loop with PI peaks too, and MFC attenuates that", found, verdict(peaks[0] > 1.2 * peaks[1])


def efficiency():
    (operations, seconds), (classical_operations, classical_seconds) = cost("mfc"), cost("mfc_nonlinear")
    savings = 1 - operations / classical_operations, 1 - seconds / classical_seconds
    found = (
        f"For the controller alone, {operations} against {classical_operations} operations ({savings[0]:.0%} less), "
        f"and {1e9 * seconds:.0f} against {1e9 * classical_seconds:.0f} ns an update ({savings[1]:.0%} less)"
    )
    holds = "**no**" if min(savings) < 0.3 else "yes, and more" if min(savings) > 0.5 else "yes"
    return "The efficient form costs about 40 % less", found, holds


ALL = [
    same_input,
    same_precision,
    initial_input,
    peaking,
    peak_against_epsilon,
    road_change,
    output_error,
    speed_error,
    theorem_1,
    phase_margin,
    steady_error,
    pi_peaking,
    efficiency,
]
