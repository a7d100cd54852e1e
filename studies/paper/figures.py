"""The paper's simulation figures, with the signals that its text describes."""

from matplotlib.figure import Figure
from runs import run

KMH = 0.33 * 3.6  # a wheel speed in rad/s, as the speed it would give without slip
BLUE, RED, PURPLE, YELLOW, GREEN = "#0072b2", "#d55e00", "#7b3fa0", "#e69f00", "#009e73"
PANELS = {
    "speed": ("crankshaft speed,\nnormalised (km/h)", lambda s: KMH * s["y"]),
    "speed error": ("$v_x - v_{x,d}$ (km/h)", lambda s: 3.6 * (s["v_x"] - s["reference"])),
    "output error": ("$y - y_d$, normalised (km/h)", lambda s: KMH * s["error"]),
    "torque": ("$T_m$ (N m)", lambda s: s["T_m"]),
    "twist": (r"$\phi_c$ (rad)", lambda s: s["phi_c"]),
    "acceleration": (r"$\dot v_x$ (m/s²)", lambda s: s["acceleration"]),
}


def panel(ax, name, runs, window=(0, 1e9)):
    label, signal = PANELS[name]
    for legend, (result, colour) in runs.items():
        frame = result.to_pandas().loc[slice(*window)]
        ax.plot(frame.index, signal(frame), color=colour, linewidth=1.2, label=legend)
    if name == "speed":
        ax.plot(frame.index, KMH * frame["y_d"], "--", color="0.2", linewidth=1, label="$y_d$")
        ax.plot(frame.index, KMH * frame["y_model"], "-.", color="0.2", linewidth=1, label=r"$\xi_1^\star$")
        ax.legend(frameon=False, fontsize=8, ncols=2)
    ax.set(ylabel=label, xlim=(frame.index[0], frame.index[-1]))
    ax.grid(color="0.9")


def benchmarks():
    figure = Figure((10, 10), layout="constrained")
    for column, scenario in zip(figure.subplots(5, 2, sharex=True).T, ("acceleration", "deceleration"), strict=True):
        runs = {"single loop": (run(scenario, "single_loop"), RED), "MFC": (run(scenario, "mfc"), BLUE)}
        for ax, name in zip(column, ("speed", "speed error", "torque", "twist", "acceleration"), strict=True):
            panel(ax, name, runs)
        column[0].set_title(f"{scenario}, ε = 0.15")
        column[-1].set_xlabel("time (s)")
    return figure


def overtaking():
    figure = Figure((10, 9), layout="constrained")
    axes = figure.subplot_mosaic([["speed"] * 3, ["speed error"] * 3, ["twist"] * 3, ["start", "torque", "torque"]])
    runs = {
        "single loop, ε = 0.25": (run("overtaking", "single_loop", 0.25), YELLOW),
        "single loop, ε = 0.05": (run("overtaking", "single_loop", 0.05), RED),
        "MFC, ε = 0.25": (run("overtaking", "mfc", 0.25), PURPLE),
        "MFC, ε = 0.05": (run("overtaking", "mfc", 0.05), BLUE),
    }
    for name, ax in axes.items():
        window = {"start": (0, 5), "torque": (5, 40)}.get(name, (0, 40))
        panel(ax, "torque" if name == "start" else name, runs, window)
        ax.axvspan(10, 25, color="0.88", zorder=0)
        ax.set_xlabel("time (s)")
    axes["speed"].set_title("overtaking; shaded: wet road, μ = 0.5")
    return figure


def pi_comparison():
    figure = Figure((10, 7.5), layout="constrained")
    axes = figure.subplot_mosaic([["speed", "speed", "output error"], ["speed error"] * 3, ["torque"] * 3])
    runs = {
        "single loop, PI": (run("acceleration", "single_loop_pi", t_end=40), "#8b1a1a"),
        "MFC, PI": (run("acceleration", "mfc_pi", t_end=40), GREEN),
        "MFC, ε = 0.05": (run("acceleration", "mfc", 0.05, t_end=40), BLUE),
    }
    for name, ax in axes.items():
        panel(ax, name, runs, (15, 40) if name == "output error" else (0, 40))
        ax.set_xlabel("time (s)")
    axes["speed"].set_title("acceleration with PI designs")
    axes["output error"].set_title("at constant speed")
    return figure
