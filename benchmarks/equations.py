"""The acceleration benchmark as one would type it for each peer. `lib` is JAX's NumPy, CasADi, heyoka or `math`."""

TAU, I_G, J_C, C_F, K_C, D_C, J_R, R, MASS = 0.02, 4.49, 0.23, 0.003, 5300.0, 15.0, 3.0, 0.33, 1950.0
LOAD, KMH, DENOMINATOR = MASS * 9.81 * 1.3 / 2.7, 1 / 3.6 / R, I_G**2 * J_C * J_R * TAU
P1 = ((4 * D_C**2 - 2 * J_R * K_C) * TAU - 2 * J_R * D_C) / DENOMINATOR
P2 = -(2 * J_R * TAU * D_C + I_G**2 * J_C * J_R) / DENOMINATOR
P_C, P_R = (4 * TAU * D_C * K_C - 2 * J_R * K_C) / DENOMINATOR, -2 * D_C * R * TAU / DENOMINATOR


def initial_state(single_loop, inconsistency_kmh):
    """(T_m, φ_c, ω_c, ω_r, v_x, ξ₁*, ξ₂*, φ̂_c). The single loop is MFC started at the reference."""
    w = (90 - inconsistency_kmh) * KMH
    return C_F * I_G * w, 0 * w, I_G * w, w, R * w, w + single_loop * inconsistency_kmh * KMH, 0 * w, 0 * w


def field_for(lib):
    sin, atan, sqrt = lib.sin, lib.atan, lib.sqrt

    def field(t, x, epsilon, mu, k1, k2, ramp=None):
        ramp = (t < 15) * 1.0 if ramp is None else ramp
        s = ramp * t / 15 + (1 - ramp)
        y_d, dy_d, ddy_d = (90 + 30 * s * s * (3 - 2 * s)) * KMH, 12 * s * (1 - s) * KMH, ramp * (0.8 - 1.6 * s) * KMH
        y, gap = x[2] / I_G, R * x[3] - x[4]
        slip = 2 * gap / (R * x[3] + x[4] + sqrt(gap * gap + 1e-12))  # both speeds are positive here
        force, estimate = mu * LOAD * sin(1.8 * atan(10.3 * slip)), 0.9 * mu * LOAD * sin(1.9 * atan(11 * slip))
        shaft = K_C * x[1] + D_C * (y - x[3])
        dy = (x[0] - 2 * shaft / I_G - C_F * x[2]) / (J_C * I_G)
        feedforward = ddy_d - k1 * (x[5] - y_d) - k2 * (x[6] - dy_d)
        feedback = -(k1 * (y - x[5]) / epsilon + k2 * (dy - x[6])) / epsilon
        u = (feedforward + feedback - P1 * (y - x[3]) - P2 * dy - P_R * estimate - P_C * x[7]) * I_G * J_C * TAU
        drag = 0.5 * 1.1 * 0.3 * 2.37 * x[4] * x[4]
        wheel = (2 * shaft - R * force) / J_R
        return (u - x[0]) / TAU, y - x[3], dy * I_G, wheel, (force - drag) / MASS, x[6], feedforward, y - x[3]

    return field


def by_scipy(single_loop, epsilon, inconsistency_kmh, mu, k1=1.0, k2=2.0, rtol=1e-10, points=25_001):
    """(peak torque, precision) by LSODA."""
    import math

    import numpy as np
    from scipy.integrate import solve_ivp

    field, t = field_for(math), np.linspace(0, 25, points)
    x0 = initial_state(single_loop, inconsistency_kmh)
    solution = solve_ivp(
        lambda t, x: field(t, x.tolist(), epsilon, mu, k1, k2), (0, 25), x0, "LSODA", t, rtol=rtol, atol=rtol
    )
    s = np.minimum(t / 15, 1)
    error = solution.y[2] / I_G - (90 + 30 * s * s * (3 - 2 * s)) * KMH
    return abs(solution.y[0]).max(), abs(error[t >= 10]).max()
