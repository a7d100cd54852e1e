"""How the margins are shown. The loop is L = gain / (s + 1)³, whose margins have closed forms."""

import drawn
import invented
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import mfcjax
from mfcjax.plot import wording
from mfcjax.plot.margins import bode
from mfcjax.reports.report import Report
from mfcjax.reports.tables import tables

FREQUENCIES = np.geomspace(0.01, 100, 801)
AXES = {"epsilon": [0.1, 0.25, 0.5, 2.0], "push": [0.5, 1.0]}


def sweep(**more):
    """At the larger push, the gains are 10, 4, 2 and 0.5."""
    return invented.margins(lambda p: p.push / p.epsilon, **{"axes": AXES} | more)


def response(gain):
    return gain / (1j * FREQUENCIES + 1) ** 3


def table(results, key):
    return next(table for table in tables(Report(results, {}).view, 100) if table.key == key)


def test_a_design_is_named_with_its_lowest_margins():
    best, unstable, _ = Report(sweep(limits={"phase_margin": {"min": 40}}), {}).answer
    assert (
        "precision is ε = 0.5, with precision 0.5, phase margin 67.6°, gain margin 4 and sensitivity peak 1.67" in best
    )
    assert "the limit phase margin ≥ 40°: the next value, ε = 0.25, breaks that" in best
    assert unstable == "Instability during the run occurs in 12 % of MFC's runs."


def test_a_margin_is_not_rounded_to_the_level_that_it_is_beyond():
    values = [1.0, 1.0038, 1.0645, 1.9998, 2.0004, 35.38, 0.0081417, None]
    assert list(map(wording.margin, values)) == ["1", "1.004", "1.06", "2", "2.0004", "35.4", "0.00814", "∞"]


def test_an_infinite_margin_is_the_widest():
    first, *_ = Report(sweep().drop_vars(["precision", "sensitivity_peak"]), {}).answer
    assert first.startswith("The design with the widest phase margin is ε = 2, with phase margin ∞° and gain margin 16")


def test_each_margin_is_mapped_with_its_infinite_and_its_unstable_cells():
    figures = dict(mfcjax.plot.figures(sweep()))
    ax, bar = figures["map_phase_margin_epsilon_push"].axes
    assert_allclose(drawn.cells(ax)[1], [0, 27.14, 67.6, np.nan], atol=0.01)
    assert bar.get_ylabel() == "phase margin (°)" and bar.get_ylim()[0] == 0
    infinite, unstable = (patch.get_path() for patch in ax.patches)
    cells = [(epsilon, push) for push in AXES["push"] for epsilon in AXES["epsilon"]]
    assert [cell for cell in cells if unstable.contains_point(cell)] == [(0.1, 1.0)]
    assert [cell for cell in cells if infinite.contains_point(cell)] == [(0.5, 0.5), (2.0, 0.5), (2.0, 1.0)]
    assert "instability during the run" in drawn.legend(figures["map_precision_epsilon_push"])
    assert_allclose(drawn.cells(figures["map_gain_margin_epsilon_push"].axes[0])[1], [1, 2, 4, 16])


def test_a_margins_map_has_a_line_at_its_limit():
    """The gain margin is 8 · ε / push, which is linear along ε."""
    figure = mfcjax.plot.heatmap(sweep(limits={"gain_margin": {"min": 6}}), "gain_margin", "epsilon", "push")
    epsilon, push = figure.axes[0].collections[-1].get_paths()[0].vertices.T
    assert_allclose(np.sort(epsilon[np.isin(push, AXES["push"])]), [0.375, 0.75])
    assert "limit" in drawn.legend(figure)


def test_failed_draws_lie_below_every_margin_and_infinite_ones_above():
    """Of ten draws, one fails and three have no crossover."""
    gains = np.array([0.5, 0.5, 0.5, 2, 2, 2, 4, 4, 4, np.nan])
    shares = {"1 %": None, "5 %": None, "25 %": 27.14, "50 %": 67.6, "75 %": None, "95 %": None}
    found = {
        "quantiles": [{"metric": "phase_margin", **shares}],
        "probabilities": [{"event": "failed run", "probability": 0.1, "low": 0.0, "high": 0.4}],
    }
    results = invented.margins(lambda p: p.gain, axes={}, draws={"gain": gains}, **found)
    assert [row[1] for row in table(results, "quantiles").rows[1:]] == ["–", "–", "27.1", "67.6", "∞", "∞"]
    assert "phase margin from a failed run to ∞°" in Report(results, {}).answer[0]
    figure = dict(mfcjax.plot.figures(results))["distributions"]
    margins, below = drawn.curve(figure.axes[0], "MFC (1 of 10 runs failed)")
    assert_allclose(below[np.isfinite(margins)], [0.2, 0.3, 0.4, 0.5, 0.6, 0.7])
    assert "MFC, phase margin: infinite in 3 of 10 runs" in drawn.legend(figure)


def test_a_margin_that_is_always_infinite_is_no_failure():
    ranges = [
        {"metric": "gain_margin", "lowest": None, "highest": None},
        {"metric": "precision", "lowest": 0.1, "highest": 0.5},
    ]
    results = invented.margins(lambda p: p.push.where(p.push < 1), axes=AXES, ranges=ranges)
    assert table(results, "ranges").rows[0] == ["gain_margin", "∞", "∞"]


def test_the_named_designs_have_a_table_and_a_bode_plot():
    results = invented.peaking(margins=invented.MARGINS)
    rows = {name: cells for name, *cells in table(results, "margins").rows}
    assert rows["controller"] == ["mfc", "single_loop"] and rows["highest peak with"] == ["push = 3", "push = 1"]
    assert rows["phase_margin (°)"] == ["27.1 at 0.5 s", "0 at 2 s"]
    assert rows["gain_margin"] == ["∞", "1 at 2 s"] and rows["sensitivity_peak"] == ["3 at 0.25 s", "∞ at 2 s"]
    assert rows["peak above 2 for (s)"] == ["1.5", "3"] and rows["unstable for (s)"] == ["0", "0.75"]

    loops = np.array([response(4), np.where(FREQUENCIES < 50, response(10), np.nan + 1j * np.nan)])
    columns = {"real": loops.real, "imag": loops.imag, "frequency": [FREQUENCIES] * 2}
    labels = {"time": [0.25, 2], "where": ["push = 3", "$x$"]}
    group = xr.Dataset(
        {name: (("design", "point"), values) for name, values in columns.items()},
        {name: ("design", values) for name, values in labels.items()},
    )
    figure = dict(mfcjax.plot.figures(results, {"open_loop": group}))["margins"]
    first = "MFC, ε = 0.1 (t = 0.25 s; push = 3)"
    assert drawn.legend(figure)[:2] == [first, r"single loop, ε = 0.8 (t = 2 s; \$x\$): unstable"]
    _, gain = drawn.curve(figure.axes[0], first)
    assert_allclose(gain, 20 * np.log10(4) - 30 * np.log10(1 + FREQUENCIES**2), atol=1e-9)


@pytest.mark.parametrize("integrators", [0, 3])
def test_the_bode_plot_marks_the_crossover_on_a_continuous_phase(integrators):
    """With three integrators the phase begins at −270°, and not at 90°. The gain is 1 at 1.5 rad/s."""
    s = 1j * FREQUENCIES
    if integrators:
        loop, expected = 1.5**3 / 3.25 * (s + 1) ** 2 / s**3, 2 * np.degrees(np.arctan(FREQUENCIES)) - 270
    else:
        loop, expected = response(3.25**1.5), -3 * np.degrees(np.arctan(FREQUENCIES))
    _, phase, sensitivity = bode([("L", FREQUENCIES, loop)]).axes
    assert_allclose(drawn.curve(phase, "L"), [FREQUENCIES, expected])
    (crossover,) = (line.get_xydata() for line in phase.lines if line.get_gid() == "crossover")
    assert_allclose(crossover, [[1.5, np.interp(1.5, FREQUENCIES, expected)]], rtol=1e-4)
    assert_allclose(10 ** (drawn.curve(sensitivity, "L")[1] / 20), 1 / np.abs(1 + loop))
    assert_allclose(drawn.curve(sensitivity, "sensitivity of 2")[1], 6.0206, rtol=1e-5)
