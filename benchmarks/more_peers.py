"""The peers for the scenarios of tests/support/cases.py, under MFC. Each compiles, and gives a function that solves."""

import ctypes
import subprocess
from pathlib import Path

import numpy as np

GRID = np.linspace(0, 10, 251)


def _laplacian(size):
    return np.eye(size, k=1) + np.eye(size, k=-1) - 2 * np.eye(size)


def _flow(kind, size):
    if kind == "rod":
        return 20 * _laplacian(size)
    if kind == "masses":
        return np.block([[_laplacian(size), 20 * _laplacian(size)], [np.eye(size), np.zeros((size, size))]])
    return np.random.default_rng(0).normal(size=(size, size)) / size**0.5 - 3 * np.eye(size)


def by_casadi(kind, size):
    """A function of the values of ε, which gives the input's peak and the precision. It is CVODES at rtol 1e-6."""
    import casadi

    flow = _flow(kind, size)
    y, model, epsilon, eta = (
        *(casadi.SX.sym(name) for name in ("y", "model", "epsilon")),
        casadi.SX.sym("eta", len(flow)),
    )
    slope = 1 - model - (y - model) / epsilon
    rates = slope + 0.1 * eta[0], 1 - model, casadi.sparsify(casadi.DM(flow)) @ eta + 20 * y * np.eye(len(flow))[0]
    problem = {"x": casadi.vertcat(y, model, eta), "p": epsilon, "ode": casadi.vertcat(*rates)}
    integrator = casadi.integrator("loop", "cvodes", problem, 0, GRID, {"reltol": 1e-6, "abstol": 1e-8})
    epsilon = casadi.MX.sym("epsilon")
    states = integrator(x0=np.zeros(len(flow) + 2), p=epsilon)["xf"]
    y, model = states[0, :], states[1, :]
    signals = y**3 + 1 - model - (y - model) / epsilon, y[125:] - 1
    run = casadi.Function("run", [epsilon], [casadi.vertcat(*(casadi.mmax(casadi.fabs(s)) for s in signals))])
    return lambda epsilons: run.map(len(epsilons), "thread", 2)(epsilons).full()


def pendulum_by_heyoka():
    """A function of ε and the weight, which gives the precision. It runs in batch mode at tolerance 1e-6."""
    import copy
    from concurrent.futures import ThreadPoolExecutor

    import heyoka

    (y, v, model, speed), width = heyoka.make_vars("y", "v", "model", "speed"), heyoka.recommended_simd_size()
    wave, slope, epsilon, weight = heyoka.sin(heyoka.time), heyoka.cos(heyoka.time), heyoka.par[0], heyoka.par[1]
    forward = -wave - 4 * (model - wave) - 4 * (speed - slope)
    pull = forward - 4 * (y - model) / epsilon**2 - 4 * (v - speed) / epsilon + (9 - weight) * heyoka.sin(y)
    system = [(y, v), (v, pull), (model, speed), (speed, forward)]
    first = heyoka.taylor_adaptive_batch(system, np.ones((4, width)), tol=1e-6, pars=np.ones((2, width)))
    times = np.tile(GRID[:, None], width)

    def some(rows):
        integrator, found = copy.copy(first), []
        for integrator.pars[:] in rows.reshape(-1, width, 2).swapaxes(1, 2):
            integrator.set_time(0.0)
            integrator.state[:] = [[0.5], [0], [0.5], [0]]
            found.append(abs(integrator.propagate_grid(times)[1][125:, 0] - np.sin(times[125:])).max(0))
        return np.concatenate(found)

    def solve(epsilons, weights):
        with ThreadPoolExecutor(2) as pool:
            return np.concatenate(list(pool.map(some, np.split(np.column_stack([epsilons, weights]), 16))))

    return solve


def sampled_pendulum_in_c(folder):
    """The same of ε and the weight, on one thread."""
    library, source = Path(folder) / "pendulum.so", Path(__file__).with_name("pendulum.c")
    subprocess.run(["cc", "-O3", "-march=native", "-shared", "-fPIC", source, "-o", library, "-lm"], check=True)

    def solve(epsilons, weights):
        arrays = np.array([epsilons, weights, epsilons, weights])
        ctypes.CDLL(str(library)).runs(len(epsilons), *(ctypes.c_void_p(array.ctypes.data) for array in arrays))
        return arrays[3]

    return solve
