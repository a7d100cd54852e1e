"""Results whose values are formulas, so that a report can be judged without a simulation."""

import json

import numpy as np
import tomli_w
import xarray as xr

EPSILON = [0.1, 0.2, 0.4, 0.8]

_MARGINS = {
    "controller": ["mfc", "single_loop"],
    "epsilon": [0.1, 0.8],
    "phase_margin": [27.14, 0.0],
    "gain_margin": [None, 1.0],
    "delay_margin": [0.3843, 0.0],
    "sensitivity_peak": [3.0, None],
    "phase_margin_time": [0.5, 2.0],
    "gain_margin_time": [0.0, 2.0],
    "delay_margin_time": [0.5, 2.0],
    "sensitivity_peak_time": [0.25, 2.0],
    "poor_duration": [1.5, 3.0],
    "unstable_duration": [0.0, 0.75],
    "where": ["push = 3", "push = 1"],
    "poor": [True, True],
}
MARGINS = [{name: column[design] for name, column in _MARGINS.items()} for design in range(2)]
"""The finding `margins`, for the designs of `peaking` with the lowest peaks. The second is unstable for a while."""


def _limit(metric, bound):
    is_lower = isinstance(bound, dict)
    return {"metric": metric, "value": bound["min"] if is_lower else bound, "lower": is_lower}


def results(axes, metrics, *, limits=None, draws=None, units=None, floors=None, title="Invented", **summary):
    """`metrics` maps a name to a function of the axes and `draws`. A NaN is a failed run."""
    units, limits, draws = units or {}, limits or {}, draws or {}
    coords = {name: (name, np.array(axis), {"units": units.get(name, "")}) for name, axis in axes.items()}
    data = xr.Dataset(coords=coords | {name: ("sample", values) for name, values in draws.items()})
    zeros = xr.DataArray(np.zeros(tuple(data.sizes.values())), dims=tuple(data.sizes))
    values = {name: (zeros + formula(data)).transpose(*zeros.dims) for name, formula in metrics.items()}
    failed = next(iter(values.values())).isnull()
    data["status"] = zeros.dims, np.array(["ok", "diverged"], object)[failed.values.astype(int)]
    for name, array in values.items():
        floor = {"floor": floors[name]} if name in (floors or {}) else {}
        data[name] = zeros.dims, array.where(~failed).values, {"units": units.get(name, ""), **floor}
    layout = {
        "metrics": list(metrics),
        "focus": {name: axis[0] for name, axis in axes.items()},
        "controller": "mfc",
        "limits": [_limit(metric, bound) for metric, bound in limits.items()],
        "objective": None,
        "tuned": [],
        "hazards": [],
    }
    status = {"ok": int((~failed).sum()), "diverged": int(failed.sum())}
    common = {"runs": failed.size, "status": status, "compile_seconds": 0, "run_seconds": 0, "backend": "native"}
    return data.assign_attrs(
        format_version=1,
        title=title,
        study=tomli_w.dumps({"sampler": "random", "set": {"t_end": 3.0}}),
        study_text="",
        versions="{}",
        groups="[]",
        layout=json.dumps(layout),
        summary=json.dumps(common | {"notes": [], "warnings": []} | summary),
    )


def tuned(axes, peak):
    """Designs for the lowest `peak` under a limit on the precision, all at k1 = 2, which is its upper bound."""
    data = results(axes, {"peak_input": peak, "precision": lambda p: 0.5}, limits={"precision": 0.5})
    columns = {"k1": 2.0, "feasible": True, "untuned": 20.0, "untuned_feasible": False}
    for name, value in (columns | {"active": "precision limit, k1 upper bound"}).items():
        data[name] = data["status"].dims, np.full(data["status"].shape, value)
    layout = json.loads(data.layout) | {"objective": "peak_input", "tuned": ["k1"]}
    return data.assign_attrs(layout=json.dumps(layout), study="[tune]")


def peaking(**more):
    """The error is ε² under both laws. The peak is 10 + push with MFC, and push / ε more with the single loop."""
    axes = {"controller": ["mfc", "single_loop"], "epsilon": EPSILON, "push": [1.0, 2.0, 3.0]}
    metrics = {
        "peak_input": lambda p: 10 + p.push + (p.controller == "single_loop") * p.push / p.epsilon,
        "precision": lambda p: p.epsilon**2,
    }
    return results(axes, metrics, **{"units": {"peak_input": "V", "precision": "m"}} | more)


def beside_a_pid():
    """The PID has neither ε nor k1. Its peak, 3 · push, is the lowest at its worst, but not where the push is 1."""
    axes = {"controller": ["mfc", "pid"], "epsilon": EPSILON, "k1": [1.0, 2.0], "push": [1.0, 3.0]}
    metrics = {
        "peak_input": lambda p: xr.where(p.controller == "pid", 3 * p.push, p.push**2 + 0.1 * p.k1 / p.epsilon),
        "precision": lambda p: xr.where(p.controller == "pid", 0.3, p.epsilon),
    }
    return results(axes, metrics, limits={"precision": 0.35})


def awkward():
    """Runs that never settle, do not overshoot, fail, or are exact to rounding."""
    metrics = {
        "settling_time": lambda p: xr.where(p.epsilon > 0.5, np.inf, p.epsilon * p.push).where(p.push < 3),
        "overshoot": lambda p: (p.epsilon - 0.3).clip(min=0),
        "precision": lambda p: xr.where(p.push == 1, 4.0318e-13, p.epsilon),
    }
    records = [
        {"status": "ok", "settling_time": None, "overshoot": 0.0, "precision": 4.0318e-13},
        {"status": "diverged", "settling_time": None, "overshoot": None, "precision": None},
    ]
    axes = {"epsilon": EPSILON, "push": [1.0, 2.0, 3.0]}
    return results(axes, metrics, floors={"precision": 1e-8}, units={"precision": "m"}, results=records)


def margins(gain, **more):
    """Those of L = gain / (s + 1)³, where `gain` is a formula. From 8 on it is unstable; up to 1 it never crosses."""

    def phase_margin(p):
        crossover = np.sqrt((gain(p) ** (2 / 3) - 1).clip(min=0))
        return xr.where(gain(p) <= 1, np.inf, 180 - 3 * np.degrees(np.arctan(crossover))).clip(min=0)

    def sensitivity_peak(p):
        s = xr.DataArray(1j * np.geomspace(0.1, 10, 2001), dims="frequency")
        return xr.where(gain(p) >= 8, np.inf, abs(1 / (1 + gain(p) / (s + 1) ** 3)).max("frequency"))

    metrics = {
        "phase_margin": phase_margin,
        "precision": lambda p: 1 / (1 + gain(p)),
        "gain_margin": lambda p: (8 / gain(p)).clip(min=1),
        "sensitivity_peak": sensitivity_peak,
    }
    return results(**{"metrics": metrics, "units": {"phase_margin": "°"}} | more)
