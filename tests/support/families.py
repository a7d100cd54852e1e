"""Families of textbook plants, each written once in units of its own and for any array library `m`.

`field` gives f and g, and y is the first state. `normal` gives ξ, a and b as derived by hand, for SciPy's
controller; mfcjax derives its own. `draw` gives a case: what differs from `defaults`, with `model` for what the
controller believes otherwise. No feature lasts for less than a hundredth of the run.
"""

import numpy as np


def log_uniform(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def poles_at(rate, order):
    return np.poly([-rate] * order)[:0:-1].tolist()


class Family:
    """y_d is `level`, plus a smoothstep of `rise` over `ramp`, plus a sine of `swing` and `omega`."""

    defaults, may_escape, is_stiff = {}, False, True
    reference = {"level": 0.0, "rise": 0.0, "ramp": 1.0, "swing": 0.0, "omega": 1.0}

    def disturbance(self, m, t, p):
        return 0.0

    def normal(self, m, x, p):
        """For a plant whose first states are ξ."""
        f, g = self.field(m, x, p)
        return list(x[: self.order]), f[self.order - 1], g[self.order - 1]


class Hill(Family):
    """Åström and Murray's car in fourth gear, over a hill that is given by the distance."""

    order, defaults = 1, {"mass": 2000.0, "grade": 4.0, "start": 2000.0, "length": 400.0}

    def x0(self, p):
        return [20.0, 0.0]

    def field(self, m, x, p):
        v, s = x
        shape = m.interp((s - p["start"]) / p["length"], np.array([0, 0.05, 0.95, 1]), np.array([0.0, 1, 1, 0]))
        drag = 0.098 + 0.4992 * v**2 / p["mass"] + 9.8 * m.sin(np.pi / 180 * p["grade"] * shape)
        return [-drag, v], [2280 * (1 - 0.4 * (12 * v / 420 - 1) ** 2) / p["mass"], 0.0]

    def case(self, epsilon=0.2, **plant):
        model = {"mass": 1600.0, "grade": 0.0}
        return dict(plant=plant, model=model, level=20.0, k=[0.5], epsilon=epsilon, t_end=300.0, settle_time=10.0)

    def draw(self, rng):
        hill = {"start": rng.uniform(500, 5400), "length": log_uniform(rng, 62, 600), "grade": rng.uniform(-5, 5)}
        return self.case(log_uniform(rng, 0.003, 1), **hill)


class Cogging(Family):
    """ÿ = a(y) + u with an exact model: the state shows nothing of the ripple and the bump that u cancels."""

    order, defaults = 2, {"ripple": 0.0, "teeth": 3.0, "bump": 0.0, "place": 4.0, "width": 0.2}

    def x0(self, p):
        return [0.0, 0.0]

    def field(self, m, x, p):
        a = -p["ripple"] * m.sin(p["teeth"] * x[0]) - p["bump"] * m.exp(-(((x[0] - p["place"]) / p["width"]) ** 2))
        return [x[1], a], [0.0, 1.0]

    def case(self, epsilon=0.15, **plant):
        return dict(plant=plant, rise=6.28, ramp=10.0, k=poles_at(1, 2), epsilon=epsilon, t_end=10.0, settle_time=0.0)

    def draw(self, rng):
        ripple = {"ripple": rng.choice([0.0, rng.uniform(0, 2)]), "teeth": log_uniform(rng, 1, 30)}
        bump = {"bump": rng.uniform(-5, 5), "place": rng.uniform(0.3, 6), "width": log_uniform(rng, 0.05, 1)}
        return self.case(log_uniform(rng, 0.003, 1), **ripple, **bump)


class Friction(Family):
    """Stribeck's friction, of which the model knows nothing."""

    order, defaults = 2, {"coulomb": 1.0, "stribeck": 1e-3, "creep": 1e-5}

    def x0(self, p):
        return [0.0, 0.0]

    def field(self, m, x, p):
        v = x[1]
        friction = p["coulomb"] * (1 + 0.5 * m.exp(-((v / p["stribeck"]) ** 2))) * m.tanh(v / p["creep"])
        return [v, -0.4 * v - friction], [0.0, 1.0]

    def case(self, epsilon=1.0, omega=2.0, **plant):
        wave = {"swing": 0.04, "omega": omega, "t_end": 6.0, "settle_time": 2.0}
        return dict(plant=plant, model={"coulomb": 0.0}, k=[100.0, 20.0], epsilon=epsilon, **wave)

    def draw(self, rng):
        shape = {"stribeck": log_uniform(rng, 3e-4, 1e-2), "creep": log_uniform(rng, 1e-7, 1e-4)}
        return self.case(log_uniform(rng, 0.1, 1), rng.uniform(1, 4), coulomb=rng.uniform(0.3, 1.5), **shape)


class Ball(Family):
    """A levitated ball, whose coil's resistance the model underrates."""

    order, defaults, pull, coil = 3, {"R": 11.5}, 6.5308e-5 / 0.136, 0.4125

    def x0(self, p):
        return [0.01, 0.0, 0.01 * np.sqrt(9.81 / self.pull)]

    def field(self, m, x, p):
        y, v, i = x
        return [v, 9.81 - self.pull * i**2 / y**2, -p["R"] * i / self.coil], [0.0, 0.0, 1 / self.coil]

    def normal(self, m, x, p):
        y, v, i = x
        lift = self.pull * i**2 / y**2
        return [y, v, 9.81 - lift], 2 * lift * (v / y + p["R"] / self.coil), -2 * lift / (i * self.coil)

    def case(self, epsilon, omega=6.283, **plant):
        wave = {"level": 0.007, "swing": 0.001, "omega": omega, "t_end": 2.0, "settle_time": 1.0}
        return dict(plant=plant, model={"R": 11.0}, k=poles_at(30, 3), epsilon=epsilon, **wave)

    def draw(self, rng):
        return self.case(log_uniform(rng, 0.005, 0.5), rng.uniform(3, 20), R=rng.uniform(10, 12))


class Drag(Family):
    """ẏ = u − |y|^power from rest. The model lacks the drag."""

    order, defaults = 1, {"drag": 1.0, "power": 1.75}

    def x0(self, p):
        return [0.0]

    def field(self, m, x, p):
        return [-p["drag"] * abs(x[0]) ** p["power"]], [1.0]

    def case(self, epsilon=0.15, **plant):
        return dict(plant=plant, model={"drag": 0.0}, level=1.0, k=[1.0], epsilon=epsilon, t_end=8.0, settle_time=6.0)

    def draw(self, rng):
        case = self.case(log_uniform(rng, 0.001, 1), power=rng.uniform(0.5, 3), drag=rng.uniform(0.1, 0.9))
        return case | {"mcl_start": rng.choice([0.0, 1.0])}


class Pendulum(Family):
    """At rest until a gust that nobody has declared, and shaken by a ripple that high gain all but hides."""

    order, defaults = 2, {"gust": 0.0, "when": 5.0, "lasts": 0.1, "ripple": 0.0, "hum": 3.0}

    def x0(self, p):
        return [0.0, 0.0]

    def field(self, m, x, p):
        return [x[1], -9.81 * m.sin(x[0]) - 0.2 * x[1]], [0.0, 1.0]

    def disturbance(self, m, t, p):
        tent = m.maximum(0.0, 1 - abs(t - p["when"]) / p["lasts"])
        return p["gust"] * tent + p["ripple"] * m.sin(p["hum"] * t)

    def case(self, epsilon=0.15, level=0.0, **plant):
        return dict(plant=plant, level=level, k=poles_at(2, 2), epsilon=epsilon, t_end=10.0, settle_time=2.0)

    def draw(self, rng):
        gust = {"gust": rng.uniform(-5, 5), "when": rng.uniform(0.5, 9.5), "lasts": log_uniform(rng, 0.05, 1)}
        ripple = {"ripple": rng.choice([0.0, log_uniform(rng, 0.01, 3)]), "hum": log_uniform(rng, 0.5, 30)}
        case = self.case(log_uniform(rng, 0.001, 1), rng.choice([0.0, 1.0]), **gust, **ripple)
        return case | {"mcl_start": rng.choice([0.0, 1.0])}


class Arm(Family):
    """A link on a spring, of relative degree 4: the link's angle and rate, then the hub's."""

    order, defaults = 4, {"weight": 40.0, "link": 273.0, "hub": 767.0}

    def x0(self, p):
        return [0.0] * 4

    def field(self, m, x, p):
        y, v, hub, w = x
        link = p["link"] * (hub - y) - p["weight"] * m.sin(y)
        return [v, link, w, p["hub"] * (y - hub) - 53 * w], [0.0, 0.0, 0.0, 98.0]

    def normal(self, m, x, p):
        (y, v, _, w), (_, ddy, _, dw) = x, self.field(m, x, p)[0]
        a = p["link"] * (dw - ddy) - p["weight"] * (m.cos(y) * ddy - m.sin(y) * v**2)
        return [y, v, ddy, p["link"] * (w - v) - p["weight"] * m.cos(y) * v], a, 98.0 * p["link"]

    def draw(self, rng):
        move = {"level": 0.5} if rng.random() < 0.5 else {"rise": rng.uniform(0.2, 2), "ramp": rng.uniform(0.5, 3)}
        model = {"weight": rng.choice([40.0, rng.uniform(34, 46)])}
        gains = {"k": poles_at(rng.uniform(5, 10), 4), "epsilon": log_uniform(rng, 0.02, 0.5)}
        return dict(plant={}, model=model, t_end=4.0, settle_time=2.5, **move, **gains)


class Tanks(Family):
    """An empty tank is filled, and drains into another that presses back through a valve's table."""

    order, defaults = 1, {"outlet": 0.5, "knee": 0.5, "back": 0.2}

    def x0(self, p):
        return [0.0, 0.0]

    def field(self, m, x, p):
        flow = p["outlet"] * m.sqrt(abs(x[0]))
        valve = m.interp(x[1] / p["knee"], np.array([0, 0.9, 1, 1.1, 3]), np.array([0, 0.1, 1, 0.3, 0.4]))
        return [p["back"] * valve - flow, flow - 0.4 * x[1]], [1.0, 0.0]

    def draw(self, rng):
        plant = {"outlet": rng.uniform(0.3, 0.6), "knee": rng.uniform(0.2, 0.7), "back": rng.uniform(0, 0.5)}
        model = {"outlet": 0.45, "back": rng.choice([0.0, plant["back"]])}
        gains = {"k": [rng.uniform(0.3, 2)], "epsilon": log_uniform(rng, 0.001, 1), "mcl_start": rng.choice([0.0, 1.0])}
        return dict(plant=plant, model=model, level=1.0, t_end=15.0, settle_time=rng.uniform(1, 10), **gains)


class Cylinder(Family):
    """A hydraulic cylinder, with pascals beside metres, that meets a spring which the model knows nothing of."""

    order, defaults, area, mass, stiffness = 3, {"spring": 2e4, "contact": 0.05, "leak": 2e-12}, 1e-3, 50.0, 2e12

    def x0(self, p):
        return [0.0, 0.0, 0.0]

    def field(self, m, x, p):
        y, v, pressure = x
        force = self.area * pressure - 300 * v - p["spring"] * m.maximum(y - p["contact"], 0.0)
        return [v, force / self.mass, -self.stiffness * (self.area * v + p["leak"] * pressure)], [0, 0, self.stiffness]

    def normal(self, m, x, p):
        (_, v, _), (_, ddy, rise) = x, self.field(m, x, p)[0]
        a = (self.area * rise - 300 * ddy - p["spring"] * (x[0] > p["contact"]) * v) / self.mass
        return [x[0], v, ddy], a, self.area * self.stiffness / self.mass

    def draw(self, rng):
        plant = {"spring": log_uniform(rng, 1e3, 5e4), "contact": rng.uniform(0.01, 0.09)}
        gains = {"k": poles_at(rng.uniform(20, 60), 3), "epsilon": log_uniform(rng, 0.02, 0.5)}
        move = {"rise": 0.1, "ramp": rng.uniform(0.3, 1.5), "t_end": 2.0, "settle_time": rng.uniform(0.2, 1.8)}
        return dict(plant=plant, model={"spring": 0.0, "leak": 3e-12}, **gains, **move)


class Backlash(Family):
    """A mass drives a ringing load through a gap, and its input is limited."""

    order, defaults = 2, {"gap": 0.05, "spring": 30.0}

    def x0(self, p):
        return [0.0] * 4

    def field(self, m, x, p):
        twist = x[0] - x[2]
        pull = p["spring"] * (twist - m.minimum(m.maximum(twist, -p["gap"]), p["gap"]))
        return [x[1], -0.3 * pull - x[1], x[3], pull - 2 * x[3]], [0.0, 1.0, 0.0, 0.0]

    def draw(self, rng):
        plant = {"gap": log_uniform(rng, 0.003, 0.1), "spring": log_uniform(rng, 5, 100)}
        gains = {"k": poles_at(rng.uniform(1, 3), 2), "epsilon": log_uniform(rng, 0.01, 0.5)}
        run = {"level": 1.0, "limit": rng.uniform(3, 20), "t_end": 6.0, "settle_time": rng.uniform(1, 4)}
        return dict(plant=plant, model={"spring": 0.0}, **gains, **run)


class Escape(Family):
    """ÿ = push · ẏ³ + u, of which the model knows nothing. A high gain drives it to infinity within milliseconds."""

    order, defaults, may_escape = 2, {"push": 1.0, "start": 0.1}, True

    def x0(self, p):
        return [p["start"], 0.0]

    def field(self, m, x, p):
        return [x[1], p["push"] * x[1] ** 3], [0.0, 1.0]

    def draw(self, rng):
        plant = {"push": log_uniform(rng, 0.3, 3), "start": rng.uniform(0.05, 0.2)}
        gains = {"k": [1.0, rng.uniform(1, 2)], "epsilon": log_uniform(rng, 0.001, 0.3), "mcl_start": 1.0}
        return dict(plant=plant, model={"push": 0.0}, t_end=2.0, settle_time=rng.uniform(0.1, 1), **gains)


class Beam(Family):
    """A ball on a beam, of relative degree 4. What is left of its error is a millionth of its swing."""

    order, defaults, is_stiff = 4, {"coupling": 0.5}, False

    def x0(self, p):
        return [0.5, 0.0, 0.0, 0.0]

    def field(self, m, x, p):
        return [x[1], -7 * m.sin(x[2]), x[3], p["coupling"] * x[0] * x[3] ** 2], [0.0, 0.0, 0.0, 1.0]

    def normal(self, m, x, p):
        (y, v, angle, w), b = x, -7 * m.cos(x[2])
        return [y, v, -7 * m.sin(angle), b * w], (7 * m.sin(angle) + b * p["coupling"] * y) * w**2, b

    def draw(self, rng):
        wave = {"swing": rng.uniform(0.3, 1.5), "omega": rng.uniform(0.3, 1), "t_end": 20.0, "settle_time": 10.0}
        gains = {"k": poles_at(rng.uniform(1.5, 2.5), 4), "epsilon": log_uniform(rng, 0.05, 1)}
        return dict(plant={"coupling": rng.uniform(0.1, 1)}, model={"coupling": 0.0}, **gains, **wave)


class Chain(Family):
    """Five integrators, whose gain is a few per cent off the model's."""

    order, defaults = 5, {"gain": 1.02}

    def x0(self, p):
        return [0.0] * 5

    def field(self, m, x, p):
        return [*x[1:], 0.0], [0.0, 0.0, 0.0, 0.0, p["gain"]]

    def draw(self, rng):
        wave = {"swing": 1.0, "omega": rng.uniform(0.4, 1.5), "t_end": 30.0, "settle_time": 20.0}
        gains = {"k": poles_at(rng.uniform(1.5, 2.5), 5), "epsilon": log_uniform(rng, 0.2, 1)}
        return dict(plant={"gain": rng.uniform(0.9, 1.1)}, model={"gain": 1.0}, **gains, **wave)


class Valve(Family):
    """A lagging valve whose flow is a table. Its slope is in a and b, so u jumps at each cell."""

    order, defaults, is_stiff = 2, {"loss": 1.0}, False
    openings, flows = np.array([-1, 0, 0.1, 0.3, 0.5, 0.8, 1.2, 50]), np.array([-0.4, 0, 0.04, 0.2, 0.5, 1.1, 1.5, 26])

    def x0(self, p):
        return [0.0, 0.0]

    def field(self, m, x, p):
        return [m.interp(x[1], self.openings, self.flows) - p["loss"] * x[0], -5 * x[1]], [0.0, 5.0]

    def normal(self, m, x, p):
        slope = (np.diff(self.flows) / np.diff(self.openings))[np.searchsorted(self.openings[1:-1], x[1])]
        rise = self.field(m, x, p)[0][0]
        return [x[0], rise], -5 * slope * x[1] - p["loss"] * rise, 5 * slope

    def draw(self, rng):
        move = {
            "rise": rng.uniform(0.4, 1.3),
            "ramp": rng.uniform(1, 5),
            "t_end": 8.0,
            "settle_time": rng.uniform(1, 6),
        }
        gains = {"k": poles_at(rng.uniform(1, 3), 2), "epsilon": log_uniform(rng, 0.03, 1)}
        return dict(plant={"loss": rng.uniform(0.7, 1.3)}, model={"loss": 1.0}, **gains, **move)


class Contact(Family):
    """A spool that is driven into its seat. The seat's damper sets in with a jump."""

    order, defaults = 2, {"spring": 1e5, "damper": 300.0}

    def x0(self, p):
        return [0.0, 0.0]

    def field(self, m, x, p):
        seat = (x[0] > 0.01) * (p["spring"] * (x[0] - 0.01) + p["damper"] * x[1])
        return [x[1], -2 * x[1] - seat], [0.0, 1.0]

    def draw(self, rng):
        plant = {"spring": log_uniform(rng, 1e4, 3e5), "damper": log_uniform(rng, 30, 600)}
        gains = {"k": [rng.uniform(40, 300), rng.uniform(8, 30)], "epsilon": log_uniform(rng, 0.1, 1)}
        run = {"level": rng.uniform(0.0101, 0.012), "t_end": 1.5, "settle_time": rng.uniform(0.2, 1)}
        return dict(plant=plant, model={"spring": 0.0, "damper": 0.0}, **gains, **run)


FAMILIES = {kind.__name__: kind() for kind in Family.__subclasses__()}
