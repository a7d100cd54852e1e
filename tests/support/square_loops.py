"""Random linear plants with several inputs, under a PI controller for each pair, and python-control's loop of them."""

import functools

import control
import numpy as np
from margin_judge import UNSTABLE, by_grid
from scipy.linalg import schur

import mfcjax


def random_plant(seed, inputs):
    """It has two more states than inputs, and each input acts mostly on its own output."""
    rng, size = np.random.default_rng(seed), inputs + 2
    swirl = rng.normal(size=(size, size))
    a = swirl - swirl.T - np.diag(rng.uniform(0.5, 3, size)) + 0.3 * rng.normal(size=(size, size))
    b, c = (np.eye(size, inputs) + 0.3 * rng.normal(size=(size, inputs)) for _ in range(2))
    return control.ss(a, b, c.T, 0)


@functools.cache
def scenario(inputs):
    references = {f"y{i + 1}": mfcjax.SetPoint(1.0) for i in range(inputs)}
    return mfcjax.Scenario(random_plant(0, inputs), references, t_end=1)


def random_loop(seed, inputs, sample_time=None, delays=(), more_gain=0.0):
    """The values for `scenario`, and the loop that is broken at all inputs. The second pair may get `more_gain`."""
    plant, rng = random_plant(seed, inputs), np.random.default_rng([seed, 1])
    gains, integrals, lags = rng.uniform([1, 0.5, 0.02], [5, 8, 0.2], (inputs, 3)).T
    gains[1] += more_gain
    values = {"controller": "pid"}
    for name in "ABC":
        values |= {f"plant.{name}{i + 1}{j + 1}": x for (i, j), x in np.ndenumerate(getattr(plant, name))}
    for i in range(inputs):
        values |= {f"y{i + 1}.pid_kp": gains[i], f"y{i + 1}.pid_ki": integrals[i], f"u{i + 1}.actuator.lag": lags[i]}
    one = np.eye(inputs)
    plant = plant * control.ss(-one / lags, one / lags, one, 0)
    controller = control.ss(0 * one, np.diag(integrals), one, np.diag(gains))
    if sample_time is None:
        return values, controller * plant
    values |= {"sample_time": sample_time} | {f"u{i + 1}.actuator.delay": delay for i, delay in enumerate(delays)}
    return values, control.c2d(controller, sample_time) * held_and_delayed(plant, sample_time, delays)


def held_and_delayed(plant, time, delays):
    """What is left over of a sample acts by the difference of two holds."""
    (wholes, rests), full, inputs = np.divmod(delays, time), control.c2d(plant, time), plant.ninputs
    late = np.column_stack([control.c2d(plant, time - rest).B[:, i] for i, rest in enumerate(rests)])
    a = np.vstack([np.hstack([full.A, full.B - late]), np.zeros((inputs, plant.nstates + inputs))])
    split = control.ss(a, np.vstack([late, np.eye(inputs)]), np.pad(full.C, [(0, 0), (0, inputs)]), 0, time)
    return split * control.append(*(control.ss(control.tf([1], [1] + [0] * int(n), time)) for n in wholes))


def growth(loop):
    """The largest real part of the closed loop's poles."""
    poles = control.feedback(loop, np.eye(loop.ninputs)).poles()
    return np.log(abs(poles).max()) / loop.dt if loop.dt else poles.real.max()


def response_at(loop, input):
    """L(jω) at this input, with the others closed."""
    alone = control.feedback(loop, np.diag(1.0 * (np.arange(loop.ninputs) != input)))[input, input]
    a, turn = schur(alone.A, "complex")
    b, c = turn.conj().T @ alone.B[:, 0], alone.C[0] @ turn

    def response(frequency):
        """By back substitution, which is far faster than python-control's solve at each frequency."""
        point = np.exp(1j * frequency * loop.dt) if loop.dt else 1j * frequency
        x = np.zeros((len(a), *np.shape(point)), complex)
        for i in reversed(range(len(a))):
            x[i] = (b[i] + a[i] @ x) / (point - a[i, i])
        return c @ x

    return response


def margins_at_each_input(loop):
    if growth(loop) > 0:
        return np.array([UNSTABLE] * loop.ninputs)
    frequencies = np.geomspace(1e-6, (np.pi - 1e-7) / loop.dt if loop.dt else 1e5, 4000)
    return np.array([by_grid(response_at(loop, input), frequencies) for input in range(loop.ninputs)])
