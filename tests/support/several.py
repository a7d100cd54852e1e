"""Plants with several inputs and outputs."""

import functools

import jax.numpy as jnp
import numpy as np

import mfcjax


class Arm(mfcjax.AbstractPhysicalPlant):
    """Two links in a level plane: M(q) q̈ = τ − C(q, q̇) q̇ − D q̇."""

    p1: float = 3.473
    p2: float = 0.196
    p3: float = 0.242
    inputs, outputs = ("tau1", "tau2"), ("shoulder", "elbow")

    def x0(self):
        return np.zeros(4)

    def h(self, x):
        return x[:2]

    def mass(self, x):
        bend = self.p3 * jnp.cos(x[1])
        return jnp.array([[self.p1 + 2 * bend, self.p2 + bend], [self.p2 + bend, self.p2]])

    def f(self, x):
        speeds = x[2:]
        coriolis = self.p3 * jnp.sin(x[1]) * jnp.array([-speeds[1] * (2 * speeds[0] + speeds[1]), speeds[0] ** 2])
        return jnp.append(speeds, jnp.linalg.solve(self.mass(x), -coriolis - np.array([5.3, 1.1]) * speeds))

    def g(self, x):
        return jnp.vstack([np.zeros((2, 2)), jnp.linalg.inv(self.mass(x))])


@functools.cache
def arm():
    references = {"shoulder": mfcjax.SetPoint(1.0), "elbow": mfcjax.Function(lambda t: 0.5 * jnp.cos(t))}
    k = {"shoulder": [4, 4], "elbow": [9, 6]}
    return mfcjax.Scenario(Arm(3.9, 0.3, 0.36), references, model=Arm(), k=k, t_end=10, settle_time=7)


class Motor(mfcjax.AbstractPhysicalPlant):
    """A synchronous motor in dq, with three pole pairs."""

    R: float = 0.018
    inputs, outputs, states = ("ud", "uq"), ("current", "speed"), ("i_d", "i_q", "omega")

    def x0(self):
        return np.zeros(3)

    def h(self, x):
        return [x[0], x[2]]

    def f(self, x, u):
        (i_d, i_q, omega), l_d, l_q, flux = x, 0.37e-3, 1.2e-3, 0.066
        torque = 4.5 * (flux + (l_d - l_q) * i_d) * i_q
        return [
            (u[0] - self.R * i_d + 3 * omega * l_q * i_q) / l_d,
            (u[1] - self.R * i_q - 3 * omega * (l_d * i_d + flux)) / l_q,
            (torque - 0.05 * omega) / 0.03883,
        ]


@functools.cache
def motor():
    references = {"current": mfcjax.SetPoint(-20.0), "speed": mfcjax.SetPoint(100.0)}
    k = {"current": [200], "speed": [400, 40]}
    return mfcjax.Scenario(Motor(R=0.025), references, model=Motor(), k=k, t_end=1, settle_time=0.8)


class Tanks(mfcjax.AbstractPhysicalPlant):
    """Johansson's four tanks, in cm. A pump sends its `split` to a lower tank, and the rest to an upper one."""

    leak: float = 1.0
    split: tuple = (0.7, 0.6)
    inputs, outputs = ("pump1", "pump2"), ("left", "right")

    def x0(self):
        return [12.4, 12.7, 1.8, 1.4]

    def h(self, x):
        return x[:2]

    def f(self, x):
        drains = jnp.array([0.071 * self.leak, 0.057, 0.071, 0.057]) * jnp.sqrt(2 * 981 * x)
        return (jnp.append(drains[2:], np.zeros(2)) - drains) / np.array([28, 32, 28, 32])

    def g(self, x):
        left, right = self.split
        shares = jnp.array([[left, 0], [0, right], [0, 1 - right], [1 - left, 0]])
        return shares * np.array([3.33, 3.35]) / np.array([[28], [32], [28], [32]])


@functools.cache
def tanks(split=(0.7, 0.6)):
    references = {"left": mfcjax.SetPoint(14.0), "right": mfcjax.SetPoint(13.0)}
    k = {"left": [0.05], "right": [0.05]}
    return mfcjax.Scenario(Tanks(1.1, split), references, model=Tanks(1.0, split), k=k, t_end=400, settle_time=300)


class Swing(mfcjax.AbstractPhysicalPlant):
    """A pendulum, of relative degree 2."""

    weight: float = 3.0

    def x0(self):
        return [0.2, 0.0]

    def h(self, x):
        return x[0]

    def f(self, x, u):
        return [x[1], 2 * u - self.weight * jnp.sin(x[0]) - 0.5 * x[1]]


class Vat(mfcjax.AbstractPhysicalPlant):
    """A level, of relative degree 1."""

    drain: float = 1.0

    def x0(self):
        return [1.0]

    def h(self, x):
        return x[0]

    def f(self, x, u):
        return [0.5 * u - self.drain * x[0]]


class Both(mfcjax.AbstractPhysicalPlant):
    """The two side by side. They get `mixing` times the inputs."""

    swing: Swing
    vat: Vat
    mixing: tuple = ((1.0, 0.0), (0.0, 1.0))
    inputs, outputs = ("first", "second"), ("angle", "level")

    def x0(self):
        return [*self.swing.x0(), *self.vat.x0()]

    def h(self, x):
        return [x[0], x[2]]

    def f(self, x, u):
        torque, inflow = jnp.array(self.mixing) @ u
        return [*self.swing.f(x[:2], torque), *self.vat.f(x[2:], inflow)]


_HORIZON = {"t_end": 3, "settle_time": 2}
_REFERENCES = {"angle": mfcjax.Function(lambda t: jnp.sin(2 * t)), "level": mfcjax.SetPoint(2.0)}
_K = {"angle": [4, 4], "level": [3]}
_PI = {"angle": mfcjax.PI((4.0, 4.0), 1.0, 20.0, 10.0), "level": mfcjax.PI((1.0,), 1.0, 8.0, 5.0)}


@functools.cache
def alone(output):
    plant, model = (Swing(3.5), Swing()) if output == "angle" else (Vat(1.2), Vat())
    return mfcjax.Scenario(plant, _REFERENCES[output], model=model, k=_K[output], pi=_PI[output], **_HORIZON)


@functools.cache
def both():
    plant, model = Both(Swing(3.5), Vat(1.2)), Both(Swing(), Vat())
    return mfcjax.Scenario(plant, _REFERENCES, model=model, k=_K, pi=_PI, **_HORIZON)


PID = {"angle": {"pid_kp": 20, "pid_ki": 10, "pid_kd": 4}, "level": {"pid_kp": 6, "pid_ki": 3, "pid_kd": 0.1}}
OWN = {"angle": {"epsilon": 0.3, "inconsistency": 0.4}, "level": {"epsilon": 0.5, "inconsistency": -0.2}}
INPUT = {"angle": "first", "level": "second"}
MIXED = {
    f"{part}.mixing{i}": x
    for part in ("plant", "model")
    for i, x in zip((11, 12, 21, 22), (0, 2, -1, 0.5), strict=True)
}
LAWS = [
    "mfc",
    "mfc_nonlinear",
    "single_loop",
    "mfc_pi",
    "single_loop_pi",
    "mfc_observer",
    "single_loop_observer",
    "pid",
]


def each_alone(common, own):
    """The values for both loops together, and each one's peak input and precision by itself."""
    together, expected = dict(common), []
    for output, values in own.items():
        together |= {f"{INPUT[output] if k.startswith('actuator') else output}.{k}": x for k, x in values.items()}
        run = mfcjax.simulate(alone(output), common | values, metrics=["peak_input", "precision"])
        expected.append([float(run.metrics[name]) for name in ("peak_input", "precision")])
    assert np.isfinite(expected).all()
    return together, np.transpose(expected)


class Fading(mfcjax.AbstractPhysicalPlant):
    """The second input loses its grip as the first output passes 1, and then acts the other way."""

    inputs, outputs = ("u1", "u2"), ("y1", "y2")

    def x0(self):
        return [0.0, 0.0]

    def h(self, x):
        return x

    def f(self, x, u):
        return [u[0], (1 - x[0]) * u[1]]


class Levels(mfcjax.AbstractPhysicalPlant):
    """Two integrators, each with a push of its own. To get the rates v, the inputs must be `NEEDED` times v."""

    NEEDED = np.array([[1.0, 0.5], [0.25, 2.0]])

    push: float = 0.0
    inputs, outputs = ("first", "second"), ("left", "right")
    units = {"first": "V", "second": "A", "left": "m", "right": "K"}

    def x0(self):
        return [0.0, 0.0]

    def h(self, x):
        return x

    def f(self, x, u):
        return np.linalg.inv(self.NEEDED) @ u + self.push * np.array([1.0, 2.0])


@functools.cache
def levels():
    references, k = {"left": mfcjax.SetPoint(1.0), "right": mfcjax.SetPoint(2.0)}, {"left": [2], "right": [3]}
    return mfcjax.Scenario(Levels(0.1), references, model=Levels(), k=k, t_end=20, settle_time=15)
