"""The peers. Each is a function of no arguments that compiles, and gives `solve(rows) -> peak torques`.

A row is (single loop?, ε, inconsistency in km/h, μ). The peers compute the torque peak alone.
"""

import math

import numpy as np
from equations import field_for, initial_state

GRID = np.linspace(0, 25, 2501)


def casadi_cvodes():
    import casadi

    t, x, row = casadi.SX.sym("t"), casadi.SX.sym("x", 8), casadi.SX.sym("row", 4)
    problem = {"t": t, "x": x, "p": row, "ode": casadi.vertcat(*field_for(casadi)(t, x, row[1], row[3], 1, 2))}
    integrator = casadi.integrator("loop", "cvodes", problem, 0, GRID[1:], {"reltol": 1e-6, "abstol": 1e-8})
    row = casadi.MX.sym("row", 4)
    torque = integrator(x0=casadi.vertcat(*initial_state(row[0], row[2])), p=row)["xf"][0, :]
    peak = casadi.Function("peak", [row], [casadi.mmax(casadi.fabs(torque))])
    return lambda rows: peak.map(len(rows), "thread", 2)(rows.T).full().ravel()


def plain_diffrax():
    import diffrax
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)
    field = field_for(jnp)

    def one(row):
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, x, _: jnp.stack(field(t, x, row[1], row[3], 1, 2))),
            diffrax.Tsit5(),
            0.0,
            25.0,
            1e-3,
            jnp.stack(initial_state(row[0], row[2])),
            stepsize_controller=diffrax.PIDController(1e-6, 1e-8),
            saveat=diffrax.SaveAt(steps=True, fn=lambda t, x, _: x[0]),
            max_steps=4096,
        )
        return jnp.abs(jnp.where(jnp.isfinite(solution.ts), solution.ys, 0)).max()

    solve = jax.jit(jax.vmap(one))
    return lambda rows: np.asarray(solve(rows))


def numba_dopri5():
    import numba
    from scipy.integrate import RK45

    field, start = numba.njit(field_for(math), fastmath=True), numba.njit(initial_state)
    a, c, e = np.vstack([np.pad(RK45.A, ((0, 0), (0, 1))), RK45.B]), np.append(RK45.C, 1), RK45.E

    @numba.njit(fastmath=True)
    def one(row):
        x, k, y = np.array(start(row[0], row[2])), np.empty((7, 8)), np.empty(8)
        t, h, peak = 0.0, 1e-3, 0.0
        k[0] = field(t, x, row[1], row[3], 1.0, 2.0)
        while t < 25:
            h = min(h, 25 - t)
            for stage in range(1, 7):
                for i in range(8):
                    y[i] = x[i]
                    for j in range(stage):
                        y[i] += h * a[stage, j] * k[j, i]
                k[stage] = field(t + c[stage] * h, y, row[1], row[3], 1.0, 2.0)
            error = 1e-20
            for i in range(8):
                change = 0.0
                for j in range(7):
                    change += h * e[j] * k[j, i]
                error += (change / (1e-8 + 1e-6 * abs(y[i]))) ** 2 / 8
            if error <= 1:
                t, peak = t + h, max(peak, abs(y[0]))
                x[:], k[0] = y, k[6]
            h *= min(5.0, max(0.2, 0.9 * error**-0.1))
        return peak

    @numba.njit(parallel=True)
    def solve(rows):
        peaks = np.empty(len(rows))
        for i in numba.prange(len(rows)):
            peaks[i] = one(rows[i])
        return peaks

    return solve


def heyoka_taylor():
    """Batch mode at tolerance 1e-3, with dense output on the grid. The ramp's end is a parameter's switch."""
    import copy
    from concurrent.futures import ThreadPoolExecutor

    import heyoka

    x, width = heyoka.make_vars(*(f"x{i}" for i in range(8))), heyoka.recommended_simd_size()
    rates = field_for(heyoka)(heyoka.time, x, heyoka.par[0], heyoka.par[1], 1.0, 2.0, ramp=heyoka.par[2])
    system = list(zip(x, rates, strict=True))
    first = heyoka.taylor_adaptive_batch(system, np.ones((8, width)), tol=1e-3, pars=np.ones((3, width)))
    parts = [(ramp, np.tile(times[:, None], width)) for ramp, times in ((1.0, GRID[:1501]), (0.0, GRID[1500:]))]

    def some(rows):
        integrator, peaks = copy.copy(first), []
        for block in rows.reshape(-1, width, 4).swapaxes(1, 2):
            integrator.set_time(0.0)
            integrator.state[:], integrator.pars[:2], found = initial_state(block[0], block[2]), block[[1, 3]], []
            for integrator.pars[2], times in parts:
                found.append(abs(integrator.propagate_grid(times)[1][:, 0]).max(0))
            peaks.append(np.maximum(*found))
        return np.concatenate(peaks)

    def solve(rows):
        with ThreadPoolExecutor(2) as pool:
            return np.concatenate(list(pool.map(some, np.split(rows, 16))))

    return solve


def python_control():
    import control

    field = field_for(math)
    system = control.nlsys(lambda t, x, u, p: field(t, x, p["epsilon"], p["mu"], 1, 2), None, inputs=0, states=8)

    def one(row):
        settings = {"solve_ivp_method": "LSODA", "solve_ivp_kwargs": {"rtol": 1e-6, "atol": 1e-8}}
        x0, parameters = np.array(initial_state(row[0], row[2])), {"epsilon": row[1], "mu": row[3]}
        return abs(control.input_output_response(system, GRID, 0, x0, params=parameters, **settings).states[0]).max()

    return lambda rows: np.array([one(row) for row in rows])
