"""An oven: a heating element warms the air, which loses heat to the room. The values are first guesses."""

import mfcjax


class Oven(mfcjax.AbstractPhysicalPlant):
    gain: float = mfcjax.parameter(1.0, unit="K/%")
    air_lag: float = mfcjax.parameter(100.0, unit="s")
    element_lag: float = mfcjax.parameter(10.0, unit="s")

    states = ("element", "air")
    units = {"y": "°C", "element": "°C", "air": "°C", "u": "%"}

    def x0(self):
        return [20.0, 20.0]

    def f(self, x, u):
        return [(20 + self.gain * u - x[0]) / self.element_lag, (x[0] - x[1]) / self.air_lag]

    def h(self, x):
        return x[1]


def oven():
    warm_up = mfcjax.Spline.smoothstep([0, 400], [20, 100])
    return mfcjax.Scenario(Oven(), warm_up, k=[1e-4, 0.02], t_end=900, settle_time=100)
