"""A servo that moves by 1 rad in 3 s, and then meets a load. Only its angle is measured."""

import mfcjax


class Servo(mfcjax.AbstractPhysicalPlant):
    damping: float = 1.0
    load: mfcjax.Schedule = mfcjax.Schedule([5.0], [0.0, 0.5])

    states = ("angle", "speed")
    units = {"y": "rad", "u": "V"}

    def x0(self):
        return [0.0, 0.0]

    def f(self, x):
        return [x[1], -self.damping * x[1]]

    def g(self, x):
        return [0.0, 1.0]

    def h(self, x):
        return x[0]

    def disturbance(self, x, t):
        return -self.load(t)


def servo():
    return mfcjax.Scenario(Servo(), mfcjax.Spline.smoothstep([0, 3], [0, 1]), k=[9, 6], t_end=10, settle_time=4)
