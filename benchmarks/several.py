"""Plants with several inputs: a map of the two-link arm beside CasADi, and the wait for a chain of six joints."""

import os
import sys
import tempfile
from pathlib import Path

import casadi
import jax.numpy as jnp
import numpy as np
from common import table, timed

import mfcjax

sys.path.append(str(Path(__file__).parents[1] / "studies" / "two_links"))
from two_links import two_links

ROUNDS, JOINTS = 3, 6
METRICS = ["peak_input", "precision"]
TIMES = np.linspace(0, 10, 251)
SETTLED = 175  # the first of the times from 7 s on


def mass_and_losses(inertias, angles, speeds):
    p1, p2, p3 = inertias
    bend, swing = p3 * casadi.cos(angles[1]), p3 * casadi.sin(angles[1])
    mass = casadi.blockcat([[p1 + 2 * bend, p2 + bend], [p2 + bend, p2]])
    coriolis = swing * casadi.vertcat(-speeds[1] * (2 * speeds[0] + speeds[1]), speeds[0] ** 2)
    return mass, coriolis + np.array([5.3, 1.1]) * speeds


def arm_by_casadi():
    """A function of both joints' ε, which gives both peaks and both precisions. It is CVODES at rtol 1e-6."""
    t, x, epsilon = casadi.SX.sym("t"), casadi.SX.sym("x", 8), casadi.SX.sym("epsilon", 2)
    angles, speeds, model_angles, model_speeds = casadi.vertsplit(x, 2)
    k1, k2 = np.array([4, 9]), np.array([4, 6])
    reference = casadi.vertcat(1, 0.5 * casadi.cos(t))
    slope = casadi.jacobian(reference, t)
    forward = casadi.jacobian(slope, t) - k1 * (model_angles - reference) - k2 * (model_speeds - slope)
    wanted = forward - k1 * (angles - model_angles) / epsilon**2 - k2 * (speeds - model_speeds) / epsilon
    model_mass, model_losses = mass_and_losses((3.473, 0.196, 0.242), angles, speeds)
    torques = model_mass @ wanted + model_losses
    mass, losses = mass_and_losses((3.9, 0.3, 0.36), angles, speeds)
    rates = casadi.vertcat(speeds, casadi.solve(mass, torques - losses), model_speeds, forward)
    problem = {"t": t, "x": x, "p": epsilon, "ode": rates}
    integrator = casadi.integrator("loop", "cvodes", problem, 0, TIMES, {"reltol": 1e-6, "abstol": 1e-8})
    signals = casadi.Function("signals", [t, x, epsilon], [torques, angles - reference]).map(len(TIMES))

    epsilon = casadi.MX.sym("epsilon", 2)
    torques, errors = signals(TIMES[None], integrator(x0=np.zeros(8), p=epsilon)["xf"], epsilon)
    rows = casadi.vertsplit(torques) + casadi.vertsplit(errors[:, SETTLED:])
    run = casadi.Function("run", [epsilon], [casadi.vertcat(*(casadi.mmax(casadi.fabs(row)) for row in rows))])
    return lambda epsilons: run.map(len(epsilons), "thread", 2)(epsilons.T).full()


def map_of_the_arm(side):
    """CasADi solves 1,024 of the runs, evenly spread."""
    axis, step = np.geomspace(0.02, 0.5, side), side // 32
    scenario, peer = two_links(), arm_by_casadi()
    some = np.stack(np.meshgrid(axis[::step], axis[::step], indexing="ij"), -1).reshape(-1, 2)
    mfcjax.sweep(scenario, {"shoulder.epsilon": axis[:2], "elbow.epsilon": axis[:2]}, metrics=METRICS)
    ours, theirs = [], []
    for _ in range(ROUNDS):
        results = mfcjax.sweep(scenario, {"shoulder.epsilon": axis, "elbow.epsilon": axis}, metrics=METRICS)
        seconds, expected = timed(lambda: peer(some))
        ours.append(mfcjax.findings(results)["run_seconds"] / side**2)
        theirs.append(seconds / len(some))
    found = results[list(scenario.metric_names(METRICS))].to_dataarray().values[:, ::step, ::step].reshape(4, -1)
    ratios, apart = np.array(theirs) / ours, np.median(np.abs(found / expected - 1))
    speed = f"**{np.median(ratios):.3g}** ({ratios.min():.3g} to {ratios.max():.3g})"
    return f"{side**2:,}", f"{1e6 * np.median(ours):.3g}", speed, f"{100 * apart:.2g} %"


class Chain(mfcjax.AbstractPhysicalPlant):
    """Links of unit length in a level plane, each with a mass at its end. Every joint has a motor."""

    mass: float = 1.0
    inputs, outputs = tuple(f"tau{i}" for i in range(JOINTS)), tuple(f"joint{i}" for i in range(JOINTS))

    def x0(self):
        return np.zeros(2 * JOINTS)

    def f(self, x, u):
        speeds, links = x[JOINTS:], np.arange(JOINTS)
        to_links = np.tri(JOINTS)  # a link's heading is the sum of the joints' angles up to it
        headings, turning = to_links @ x[:JOINTS], to_links @ speeds
        carried, between = self.mass * (JOINTS - np.maximum.outer(links, links)), headings[:, None] - headings
        inertia = to_links.T @ (carried * jnp.cos(between)) @ to_links
        coriolis = to_links.T @ (carried * jnp.sin(between)) @ turning**2
        return jnp.append(speeds, jnp.linalg.solve(inertia, u - coriolis - speeds))

    def h(self, x):
        return x[:JOINTS]


def first_sweep_of_the_chain():
    references = dict.fromkeys(Chain.outputs, mfcjax.SetPoint(0.3))
    scenario = mfcjax.Scenario(Chain(1.1), references, model=Chain(), t_end=10, settle_time=7)
    results = mfcjax.sweep(scenario, {"epsilon": np.geomspace(0.05, 0.5, 64)}, metrics=METRICS)
    assert (results["status"] == "ok").all()
    return mfcjax.findings(results)["backend"]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as os.environ["MFCJAX_CACHE"]:
        header = "runs of the arm", "µs a run", "times as fast as CasADi", "a metric typically differs by"
        table(header, map_of_the_arm(64), map_of_the_arm(256))
        seconds, backend = timed(first_sweep_of_the_chain)
        table(("the first sweep of", "back end", "seconds"), ("a chain of six joints", backend, f"{seconds:.1f}"))
