"""A flexible-joint arm: a motor turns a hub (θ), and a spring (α) carries the link."""

import jax.numpy as jnp

import mfcjax


class Arm(mfcjax.AbstractPhysicalPlant):
    K_s: float = mfcjax.parameter(1.61, unit="N m/rad", above=0)
    J_h: float = 0.0021
    J_l: float = 0.0059
    m: float = mfcjax.parameter(0.403, unit="kg", above=0)
    gravity: float = -9.81
    height: float = 0.06
    K_m: float = 0.00767
    K_g: float = 70.0
    R_m: float = 2.6

    states = ("theta", "alpha", "theta_rate", "alpha_rate")
    units = {"y": "rad", "u": "V", "alpha": "rad"}

    def x0(self):
        return [0.0, 0.0, 0.0, 0.0]

    def f(self, x):
        theta, alpha, theta_rate, alpha_rate = x
        hub = (self.K_s * alpha - (self.K_m * self.K_g) ** 2 / self.R_m * theta_rate) / self.J_h
        link = (-self.K_s * alpha + self.m * self.gravity * self.height * jnp.sin(theta + alpha)) / self.J_l
        return [theta_rate, alpha_rate, hub, link - hub]

    def g(self, x):
        gain = self.K_m * self.K_g / (self.R_m * self.J_h)
        return [0.0, 0.0, gain, -gain]

    def h(self, x):
        return x[0] + x[1]


def arm():
    return mfcjax.Scenario(
        Arm(),
        mfcjax.SetPoint([0.5]),
        model=Arm(m=0.36),  # the controller underrates the load
        k=mfcjax.gains_from_poles([-8, -8, -8, -8]),
        epsilon=0.3,
        t_end=4,
        settle_time=2.5,
        metrics={"peak_voltage": mfcjax.Peak("u", "V"), "peak_deflection": mfcjax.Peak("alpha", "rad")},
    )


if __name__ == "__main__":
    study = {"metrics": ["peak_voltage", "precision"]}
    axes = {"controller": ["mfc", "single_loop"], "epsilon": {"log": [0.05, 1], "n": 16}, "plant.m": [0.3, 0.4, 0.5]}
    grid = mfcjax.sweep(arm(), axes, **study)
    mfcjax.plot.heatmap(grid, "peak_voltage", "epsilon", "plant.m").savefig("arm_map.png")
    design = mfcjax.tune(arm(), "peak_voltage", {"k1": [1e3, 2e4]}, limits={"precision": 0.03}, **study)
    loads = {"plant.m": {"normal": [0.403, 0.02]}}
    draws = mfcjax.monte_carlo(arm(), loads, set={"k1": design["k1"]}, limits={"precision": 0.04}, **study)
    print(design, mfcjax.findings(draws)["probabilities"])
