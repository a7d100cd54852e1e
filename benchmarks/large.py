"""The plants of `cases.with_internal` under MFC, by CasADi's CVODES at rtol 1e-6 on 2 threads."""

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
    """A function of the values of ε, which gives the input's peak and the precision."""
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
