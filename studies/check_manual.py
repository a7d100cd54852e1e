"""Run every shipped study, check the figures that the manual quotes, and renew its pictures. `make studies` runs it.

A quote is a piece of the manual with {} for each figure. The figures are read from the manual, so they stand once.
"""

import re
import shutil
import sys
import time
import tomllib
import warnings
from pathlib import Path

import numpy as np
from scipy.optimize import brentq

import mfcjax

ROOT = Path(__file__).parents[1]
OUT = ROOT / "outputs"
PROMISE = 1e-3
STUDIES = [*sorted(ROOT.glob("studies/*.toml")), *sorted(ROOT.glob("studies/*/*.toml"))]
PICTURES = {
    "map": "peaking_map/map_peak_torque_epsilon_inconsistency_kmh",
    "tradeoff": "peaking_map/tradeoff",
    "corners": "peaking_map/corners",
    "pareto": "pareto/pareto_precision",
    "sampled": "sampled_control/map_precision_epsilon_sample_time",
    "margins": "margins/metrics_epsilon",
    "two_links": "two_links_map/tradeoff_tau2.peak_input_elbow.precision",
    "encoder": "encoder/map_epsilon_sample_time_resolution.y",
}


def results(study):
    return mfcjax.load(OUT / study)


def records(study, table, **where):
    found = mfcjax.findings(results(study))[table]
    return [record for record in found if where.items() <= record.items()]


def peaking_map():
    found = results("peaking_map")
    yield "README.md", "simulates {} runs", found["status"].size
    best = records("peaking_map", "best", controller="mfc")[0]
    yield "docs/sweeps.md", "lowest at ε = {}, with {} N m", best["epsilon"], best["peak_torque"]
    found = found.sel(inconsistency_kmh=20, mu=1)
    mfc, single = found["peak_torque"].sel(controller=["mfc", "single_loop"])
    yield "docs/sweeps.md", "MFC's peak stays between {} and {} N m", mfc.min(), mfc.max()
    yield "docs/sweeps.md", "rises from {} to {} N m", single.min(), single.max()


def tuning():
    design = results("tune_gains")
    yield "docs/tuning.md", "It ends at k = [{}, {}] with {} N m", design["k1"], design["k2"], design["peak_torque"]
    yield "docs/tuning.md", "k = [1, 2] gives {} N m", design["untuned"]
    fronts = results("pareto").sel(controller=["single_loop", "mfc"])
    peaks = {x: fronts["peak_torque"].sel(precision_limit=x, method="nearest") for x in (0.02, 0.16, 2)}
    yield "docs/tuning.md", "the single loop peaks at {} N m", fronts["untuned"][0, 0]
    yield "docs/tuning.md", "| 0.02 | {} | {} |", *peaks[0.02]
    yield "docs/tuning.md", "| 0.16, as with the paper's gains | {} | {} |", *peaks[0.16]
    yield "docs/tuning.md", "| 2 | {} | {} |", *peaks[2]


def robustness():
    def per_cent(event, epsilon):
        return 100 * records("monte_carlo", "probabilities", event=event, epsilon=epsilon)[0]["probability"]

    def total(metric, parameter):
        return records("sensitivity", "sensitivity", metric=metric, parameter=parameter)[0]["total"]

    page, peaks = "docs/robustness.md", [per_cent("peak_torque > 350", epsilon) for epsilon in (0.15, 0.05)]
    yield page, "in {} % of the cars at ε = 0.15, and in {} % at ε = 0.05", *peaks
    yield page, "in all cars at ε = 0.15, and in {} % at ε = 0.05", per_cent("precision > 0.4", 0.05)
    yield page, "the scatter in the peak (total index {})", total("peak_torque", "mu")
    yield page, "precision ({}), followed by mass ({})", total("precision", "plant.k_c"), total("precision", "plant.m")
    design = results("robust_tuning")
    yield page, "lower bound of {}, with soft gains, k = [{}, {}]", design["epsilon"], design["k1"], design["k2"]
    yield page, "falls from {} to {} N m", design["untuned"], design["peak_torque"]
    yield page, "{} % of fresh cars", 100 * design["kept"]


def sampling():
    precision = results("sampled_control")["precision"]
    ratio = (precision.idxmin("epsilon") / precision["sample_time"]).sel(sample_time=slice(0.001, None))
    yield "docs/real-loop.md", "The best ε is {} to {} times the sample time, from 1 ms", ratio.min(), ratio.max()
    best = precision.min("epsilon").interp(sample_time=[0.01, 0.001])
    yield "docs/real-loop.md", "At 10 ms the best precision is {} rad/s, and at 1 ms it is near {}.", *best
    fine, coarse = results("encoder")["epsilon"].isel({"resolution.y": [0, -1]}).transpose("resolution.y", ...)
    ratio = fine / fine["sample_time"]
    yield "docs/real-loop.md", "sets the best ε, at {} to {} times the sample time", ratio.min(), ratio.max()
    yield "docs/real-loop.md", "1 mrad it is never under {}", coarse.min()


def margins():
    found = results("margins").sel(sample_time=0.002, method="nearest")
    page, sound = "docs/margins.md", found.where(found["sensitivity_peak"] <= 2)
    finest, best = (one.isel(one["precision"].argmin(...)) for one in (found, sound))
    yield page, "is best at ε = {}, where the phase margin is only {}°", finest["epsilon"], finest["phase_margin"]
    yield page, "at most 2 is ε = {}, with {}°", best["epsilon"], best["phase_margin"]
    yield page, "`make map` has a phase margin of {}°", records("peaking_map", "margins")[0]["phase_margin"]


def two_links():
    page, peaks = "docs/several.md", results("two_links_map")["tau1.peak_input"].sel(epsilon=0.02, method="nearest")
    yield page, "needs {} N m at the shoulder, and the single loop {} N m", *peaks
    design = results("two_links_tuning")[["tau1.peak_input", "tau2.peak_input", "sensitivity_peak"]]
    yield page, "peaks of {} and {} N m, and a sensitivity peak of {}.", *design.values()
    assert mfcjax.export(OUT / "two_links_tuning", out=OUT / "two_links_tuning" / "export").verdict == "passed"


def stability():
    """The edges that stability.toml maps, found between its grid points."""
    car = mfcjax.cruise.acceleration()

    def edge(epsilon, name, low, high):
        values = {"controller": "single_loop", "epsilon": epsilon}
        return brentq(lambda x: mfcjax.poles(car, values | {name: x})[0].real, low, high)

    for epsilon, label in ((0.25, "0.25"), (0.15, "0.15 (the paper's)"), (0.05, "0.05"), (0.02, "0.02")):
        softer = 100 * (1 - edge(epsilon, "plant.k_c", 3000, 5300) / 5300)
        if epsilon > 0.02:
            speed = edge(epsilon, "steady_speed_kmh", 1, 90)
            yield "docs/robustness.md", f"| {label} | {{}} % | {{}} km/h |", softer, speed
        else:
            yield "docs/robustness.md", f"| {label} | {{}} % | stable down", softer


def theorems():
    page, any_slip = "docs/paper.md", mfcjax.guarantee(mfcjax.cruise.acceleration())
    small_slip = mfcjax.findings(results("theorems"))["guarantee"]
    yield page, "any slip (δ = {}) | slip up to 0.03 (δ = {})", any_slip.delta, small_slip["delta"]
    yield page, "+ 1) = {}.", small_slip["lipschitz"]
    for bound in records("theorems", "bounds"):
        method, norm = bound["method"], bound["bounds"].replace("|", r"\|")
        yield page, f"| `{method}` | {norm} | {{}} | {{}} |", any_slip.epsilon(1.0, method), bound["largest epsilon"]
    error = results("theorems")["state_error"]
    simulated = np.exp(np.interp(0, np.log(error), np.log(error["epsilon"])))
    yield page, "no guarantee | ‖ξ − ξ_d‖ | {} | {} |", simulated, simulated


def paper():
    claims = (OUT / "paper" / "claims.md").read_text(encoding="utf-8")
    yield "docs/paper.md", "stops near {} km/h", float(re.search(r"([\d.]+) km/h at ε", claims)[1])
    untimed = re.sub(r".* ns an update .*", "", claims)
    yield "docs/paper.md", "{} do not hold as printed", untimed.count("** |")


def real_loop():
    page, hedge = "docs/real-loop.md", results("hedge")
    for epsilon in (0.16, 0.02, 0.005):
        found = hedge.sel(epsilon=epsilon, method="nearest")
        yield page, f"| {epsilon} | {{}} | {{}} | {{}} | {{}} |", *found["peak_input"], *found["precision"]
    noisy = results("noisy_output")
    errors = 1000 * noisy["rms_error"].where(noisy["peak_input"] <= 2)
    for controller in ("mfc_observer", "single_loop_observer"):
        error = errors.sel(controller=controller)
        best = error.isel(error.argmin(...))
        yield page, f"| `{controller}` | {{}} | ε = {{}}, ε₀ = {{}} |", best, best["epsilon"], best["observer_epsilon"]
    yield page, "| `pid` | {} |", 1000 * results("noisy_output_pid")["rms_error"]
    observers, pid = (without_initial_error(study) for study in ("noisy_output", "noisy_output_pid"))
    errors = 1000 * observers["rms_error"].where(observers["peak_input"] <= 2)
    for controller in ("mfc_observer", "single_loop_observer"):
        yield page, "both observers reach {} mrad", errors.sel(controller=controller).min()
    yield page, "The PID, tuned again, reaches {} mrad", 1000 * pid["rms_error"]


def without_initial_error(study):
    tables = tomllib.loads((ROOT / "studies" / f"{study}.toml").read_text(encoding="utf-8"))
    tables["set"]["inconsistency"] = 0
    with warnings.catch_warnings(action="ignore", category=mfcjax.StudyWarning):
        return mfcjax.run(tables | {"scenario": str(ROOT / "studies" / tables["scenario"])})


def oven():
    page, found = "docs/tutorial.md", mfcjax.findings(results("oven_fit"))
    for name, fit in found["fit"].items():
        yield page, f"{name} = {{}} {fit['unit']} (95 %: {{}} to {{}})", fit["value"], fit["low"], fit["high"]
    yield page, "is {} °C in the fitted log and {} °C", *(residual["rms"] for residual in found["residuals"])
    design = results("oven_tuning")
    yield page, "finds ε = {}, which keeps both limits in {} %", design["epsilon"], 100 * design["kept"]
    for name in ("phase_margin", "gain_margin", "delay_margin", "sensitivity_peak"):
        yield page, f"| {name.replace('_', ' ')} | {{}}", records("oven_tuning", "margins")[0][name]
    assert mfcjax.export(OUT / "oven_tuning", out=OUT / "oven_tuning" / "export").verdict == "passed"


def agrees(quoted, found):
    """To the last digit quoted, and within the promised accuracy."""
    quoted = {"Two": "2"}.get(quoted, quoted).replace(",", "")
    last_digit = 10.0 ** -len(quoted.partition(".")[2])
    return abs(float(quoted) - found) <= last_digit / 2 + PROMISE * abs(found)


def fault(page, quote, found):
    """What is wrong with a quote, if anything."""
    text = " ".join((ROOT / page).read_text(encoding="utf-8").split())
    match = re.search(r"(\d[\d,]*(?:\.\d+)?|Two)".join(map(re.escape, quote.split("{}"))), text)
    if match and all(map(agrees, match.groups(), found)):
        return None
    right = quote.format(*(f"{value:.4g}" for value in found))
    return f'{page} should say "{right}", but {f"says {match[0]!r}" if match else "no longer has these words"}.'


def run(study):
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=mfcjax.StudyWarning):  # they are printed below
        found = mfcjax.findings(mfcjax.run(study, out=OUT / study.stem))
    audit = found.get("audit", {})
    audit = f"audit {audit['worst_error']:.2g} of the promise" if audit.get("runs") else "no audit"
    print(f"{study.name}: {found['backend']}, {audit}, {time.perf_counter() - start:.0f} s")
    print(*(f"  Warning: {warning}\n" for warning in found["warnings"]), sep="", end="", flush=True)


if __name__ == "__main__":
    for study in STUDIES:
        run(study)
    for name, picture in PICTURES.items():
        shutil.copyfile(OUT / f"{picture}.png", ROOT / "docs" / f"{name}.png")
    of_the_car = (peaking_map, tuning, robustness, stability, theorems, paper)
    topics = (*of_the_car, sampling, margins, real_loop, oven, two_links)
    quotes = [(page, quote, [float(x) for x in found]) for topic in topics for page, quote, *found in topic()]
    faults = [found for quote in quotes if (found := fault(*quote))]
    print(*faults, f"{len(quotes) - len(faults)} of the manual's {len(quotes)} quotes hold.", sep="\n")
    sys.exit(bool(faults))
