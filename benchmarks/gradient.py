"""What a value with its gradient in (k1, k2) costs, against the value alone."""

import jax
import numpy as np
from common import METRICS, batch, medians, standard_values, table, timed

import mfcjax

values, plain, sloped = standard_values(), batch(), batch(wrt=("k1", "k2"))
plain.grouped = sloped.grouped = False
plain(values), sloped(values)
seconds = medians({"value": lambda: plain(values), "gradient": lambda: sloped(values)}, 21)
rows = [("the standard workload, forward mode (as the tuner uses it)", f"{seconds['gradient'] / seconds['value']:.1f}")]


def peak(k, reverse_mode=False):
    options = mfcjax.Options(reverse_mode=reverse_mode)
    run = mfcjax.simulate(mfcjax.cruise.acceleration(), {"k1": k[0], "k2": k[1]}, metrics=METRICS, options=options)
    return run.metrics["peak_torque"]


k = np.array([1.0, 2.0])
functions = {
    "value": jax.jit(peak),
    "forward": jax.jit(jax.value_and_grad(peak)),
    "reverse": jax.jit(jax.value_and_grad(lambda k: peak(k, reverse_mode=True))),
}
first = {name: timed(lambda f=f: jax.block_until_ready(f(k))) for name, f in functions.items()}
seconds = medians({name: lambda f=f: jax.block_until_ready(f(k)) for name, f in functions.items()}, 21)
for mode in ("forward", "reverse"):
    label = f"one run under `jax.value_and_grad`, {mode} mode (compiles in {first[mode][0]:.0f} s)"
    rows.append((label, f"{seconds[mode] / seconds['value']:.1f}"))
table(("", "times the value alone"), *rows)
forward, reverse = (np.array(first[mode][1][1]) for mode in ("forward", "reverse"))
print(f"The gradients are {forward} and {reverse}: they differ by {abs(forward / reverse - 1).max():.0e}.")
