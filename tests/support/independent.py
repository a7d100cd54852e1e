"""The cruise loop once more, in NumPy and SciPy alone, straight from the paper. It shares no code with mfcjax."""

import itertools

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import root

TAU, I_G, J_C, C_F, K_C, D_C, J_R, R = 0.02, 4.49, 0.23, 0.003, 5300.0, 15.0, 3.0, 0.33
P2, P_R = -56.469947, -0.71169419
DEN = I_G**2 * J_C * J_R * TAU  # the cancellation of p_c needs more digits than are printed
P1 = ((4 * D_C**2 - 2 * J_R * K_C) * TAU - 2 * J_R * D_C) / DEN
P_C, B = (4 * TAU * D_C * K_C - 2 * J_R * K_C) / DEN, 1 / (I_G * J_C * TAU)


def loop(x, desired, epsilon, kappa=1e-6, k_c=K_C):
    """The rate of (T_m, φ_c, ω_c, ω_r, v_x, ξ₁*, ξ₂*) under MFC with an exact observer, and the signals."""
    torque, twist, crank, wheel, v, model, model_rate = x
    size = lambda z: np.sqrt(z * z + kappa**2)  # noqa: E731
    slip = (R * wheel - v) / ((size(R * wheel) + size(v) + size(size(R * wheel) - size(v))) / 2)
    load = 1950 * 9.81 * 1.3 / 2.7
    force, estimate = load * np.sin(1.8 * np.arctan(10.3 * slip)), 0.9 * load * np.sin(1.9 * np.arctan(11 * slip))
    y = crank / I_G
    shaft = k_c * twist + D_C * (y - wheel)
    dy = (torque - 2 * shaft / I_G - C_F * crank) / J_C / I_G
    feedforward = desired[2] - (model - desired[0]) - 2 * (model_rate - desired[1])
    a = P1 * (y - wheel) + P2 * dy + P_R * estimate + P_C * twist
    u = (-a + feedforward - (y - model) / epsilon**2 - 2 * (dy - model_rate) / epsilon) / B
    acceleration = (force - 0.5 * 1.1 * 0.3 * 2.37 * v * v * np.sign(v.real)) / 1950
    rate = [
        (u - torque) / TAU,
        y - wheel,
        dy * I_G,
        (2 * shaft - R * force) / J_R,
        acceleration,
        model_rate,
        feedforward,
    ]
    signals = {
        "peak_torque": torque,
        "peak_input": u,
        "peak_slip": slip,
        "peak_twist": twist,
        "peak_acceleration": acceleration,
        "precision": y - desired[0],
        "state_error": np.sqrt((y - desired[0]) ** 2 + (dy - desired[1]) ** 2),
        "speed_error_kmh": 3.6 * (v - R * desired[0]),
    }
    return np.array(rate), signals


def rolling(v):
    return np.array([C_F * I_G * v / R, 0, I_G * v / R, v / R, v, v / R, 0])


def jacobian(f, x):
    """By complex steps, so exact to rounding."""
    return f(x[:, None] + 1e-30j * np.eye(len(x))).imag / 1e-30


def poles(epsilon, kmh, k_c=K_C):
    """At the equilibrium under a constant reference, without the model loop's own."""
    y_d = kmh / 3.6 / R
    f = lambda x: loop([*x, y_d + 0 * x[0], 0 * x[0]], (y_d, 0, 0), epsilon, k_c=k_c)[0][:5]  # noqa: E731
    rest = root(f, rolling(kmh / 3.6)[:5], jac=lambda x: jacobian(f, x), tol=1e-12).x
    assert abs(f(rest)).max() < 1e-6
    return np.sort_complex(np.linalg.eigvals(jacobian(f, rest)))[::-1]


def follow(spline, epsilon, kappa, settle_time=10.0, rtol=1e-8):
    """The metrics along a piecewise cubic speed profile, by Radau from knot to knot."""
    x, found = rolling(spline.c[-1, 0]), {}
    for i, (start, end) in enumerate(itertools.pairwise(spline.x)):
        c3, c2, c1, c0 = spline.c[:, i] / R

        def desired(t, c3=c3, c2=c2, c1=c1, c0=c0):
            return ((c3 * t + c2) * t + c1) * t + c0, (3 * c3 * t + 2 * c2) * t + c1, 6 * c3 * t + 2 * c2

        def rate(t, x, desired=desired):
            return loop(x, desired(t), epsilon, kappa)[0]

        jac = lambda t, x, rate=rate: jacobian(lambda z: rate(t, z), x)  # noqa: E731
        solution = solve_ivp(rate, (0, end - start), x, "Radau", rtol=rtol, atol=rtol, jac=jac, dense_output=True)
        x, t = solution.y[:, -1], np.linspace(0, end - start, 1001)
        for name, signal in loop(solution.sol(t), desired(t), epsilon, kappa)[1].items():
            if name.startswith("peak") or start >= settle_time:
                found[name] = max(found.get(name, 0), abs(signal).max())
    return found
