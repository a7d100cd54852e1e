"""What the figures draw, on results whose values are formulas."""

import io

import drawn
import invented
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from PIL import Image

import mfcjax
from mfcjax.plot import signals, style

EPSILON = np.array(invented.EPSILON)
PUSH = np.array([1.0, 2.0, 3.0])


def test_a_sweep_is_drawn_as_a_tradeoff_as_maps_and_as_curves():
    figures = dict(mfcjax.plot.figures(invented.peaking(limits={"precision": 0.2})))
    (tradeoff,) = figures["tradeoff"].axes
    assert drawn.axis_labels(tradeoff) == ("precision (m)", "peak input (V)") and tradeoff.get_title() == "push = 1"
    assert_allclose(drawn.curve(tradeoff, "single loop"), [EPSILON**2, 11 + 1 / EPSILON])

    mfc, single_loop, bar = figures["map_peak_input_epsilon_push"].axes
    assert (mfc.get_title(), single_loop.get_title(), bar.get_ylabel()) == ("MFC", "single loop", "peak input (V)")
    assert drawn.axis_labels(mfc) == ("ε", "push") and bar.get_ylim() == (11, 43)
    assert_allclose(drawn.cells(mfc), np.tile(10 + PUSH[:, None], 4))
    assert_allclose(drawn.cells(single_loop), 10 + PUSH[:, None] * (1 + 1 / EPSILON))

    peak, precision = figures["metrics_epsilon"].axes
    assert drawn.axis_labels(precision) == ("ε", "precision (m)")
    assert_allclose(drawn.curve(peak, "MFC"), [EPSILON, [11] * 4])
    assert_allclose(drawn.curve(precision, "MFC"), [EPSILON, EPSILON**2])
    assert_allclose(drawn.curve(precision, "limit")[1], 0.2)


def test_an_unsorted_axis_is_drawn_in_order():
    results = invented.results({"push": [3.0, 1.0, 2.0]}, {"precision": lambda p: p.push**2})
    (ax,) = dict(mfcjax.plot.figures(results))["metrics_push"].axes
    assert_allclose(drawn.curve(ax, "MFC"), [PUSH, PUSH**2])


def test_controllers_alone_are_drawn_as_bars():
    results = invented.peaking().sel(epsilon=[0.1], push=[2.0])
    peak, _ = dict(mfcjax.plot.figures(results))["metrics_controller"].axes
    assert [label.get_text() for label in peak.get_yticklabels()] == ["MFC", "single loop"]
    assert [bar.get_width() for bar in peak.patches] == [12, 32]


def test_a_distribution_ends_short_of_one_by_the_failed_runs():
    draws = {"a": np.array([0.4, 0.1, 0.9, 0.2])}
    results = invented.results({}, {"precision": lambda p: p.a.where(p.a < 0.5)}, draws=draws)
    (ax,) = dict(mfcjax.plot.figures(results))["distributions"].axes
    assert drawn.axis_labels(ax) == ("precision", "share of draws below")
    assert_allclose(drawn.curve(ax, "MFC (1 of 4 runs failed)")[:, :3], [[0.1, 0.2, 0.4], [0.25, 0.5, 0.75]])


def test_sobol_indices_are_ranked_by_their_total():
    indices = {"total": [0.7, 0.4], "first_order": [0.6, 0.3]}
    indices |= {f"{order}_{end}": values for order, values in indices.items() for end in ("low", "high")}
    group = xr.Dataset({name: (("metric", "parameter"), [values]) for name, values in indices.items()})
    group = group.assign_coords(metric=["precision"], parameter=["mass", "push"])
    results = invented.results({}, {"precision": lambda p: p.push}, draws={"push": PUSH})
    (ax,) = dict(mfcjax.plot.figures(results, {"sensitivity": group}))["sensitivity"].axes
    assert [label.get_text() for label in ax.get_yticklabels()] == ["push", "mass"]
    assert_allclose([bar.get_width() for bar in ax.patches], [0.4, 0.7, 0.3, 0.6])


def test_a_controller_is_not_drawn_along_an_axis_that_it_ignores():
    figures = dict(mfcjax.plot.figures(invented.beside_a_pid()))
    neither, one = figures["map_peak_input_epsilon_k1"], figures["map_peak_input_epsilon_push"]
    assert [ax.get_title() for ax in neither.axes] == ["MFC", ""]  # and the colour bar
    assert "PID (has no ε or k1): 3" in [text.get_text() for text in neither.legends[0].texts]
    assert (one.axes[0].get_title(), one.axes[0].get_xlabel()) == ("PID (has no ε)", "push")
    assert one.axes[0].lines[0].get_xydata().tolist() == [[1, 3], [3, 9]]
    (point,) = (line for line in figures["tradeoff"].axes[0].lines if line.get_label().startswith("PID"))
    assert point.get_xydata().tolist() == [[0.3, 3]]


def test_infinity_failure_and_the_floor_are_told_apart_in_figures():
    awkward = invented.awkward()
    settling = mfcjax.plot.heatmap(awkward, "settling_time", "epsilon", "push")
    assert {"failed run", "never settles"} <= {text.get_text() for text in settling.legends[0].texts}
    assert mfcjax.plot.heatmap(awkward, "precision", "epsilon", "push").axes[0].collections[0].norm.vmin == 1e-8
    assert mfcjax.plot.heatmap(awkward, "overshoot", "epsilon", "push").axes[0].collections[0].norm.vmin == 0


@pytest.mark.parametrize(
    ("runs", "peak", "note"),
    [
        (["before", "after"], 3, ""),
        (["before", "after"], -50, "off the scale: before reaches about −50"),
        (["mfc", "pid"], 50, ""),
        (["mfc", "pid"], 2e6, "off the scale: MFC reaches about 2,000,000"),
    ],
)
def test_a_huge_run_does_not_flatten_the_other(runs, peak, note):
    values = {"u": (("run", "time"), [[0.0, 0.5, peak], [0.0, 1.0, 0.5]])}
    (ax,) = signals.over_time(xr.Dataset(values, {"run": runs, "time": [0, 1, 2]}, {"order": "u"})).axes
    low, high = ax.get_ylim()
    assert ax.get_title() == note and low < 0 and high > 1
    assert high - low < 4 if note else high > peak


def test_a_picture_keeps_long_texts_on_its_sheet():
    name = "a parameter with a name that is far too long for the side of any panel, or for its foot"
    results = invented.results({"epsilon": invented.EPSILON, name: [1.0, 2.0]}, {"precision": lambda p: p[name]})
    for figure in (mfcjax.plot.heatmap(results, "precision", x, y) for x, y in [("epsilon", name), (name, "epsilon")]):
        picture, sheet = Image.open(io.BytesIO(style.png(figure))), figure.get_size_inches()
        assert_allclose(picture.size, 160 * sheet, atol=1)
        (ax, bar), renderer = figure.axes, figure.canvas.get_renderer()
        for label in (ax.xaxis.label, ax.yaxis.label, bar.yaxis.label):
            extent = label.get_window_extent(renderer)
            assert min(extent.min) >= 0 and (extent.max <= picture.size).all()
        assert ax.yaxis.label.get_window_extent().x1 < min(tick.get_window_extent().x0 for tick in ax.get_yticklabels())
