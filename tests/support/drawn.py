"""What figures show: their curves, cells and legends."""

import json

import numpy as np

import mfcjax


def figures(folder):
    """Those of stored results, by name. The folder must hold each as a picture."""
    results = mfcjax.load(folder)
    groups = {name: mfcjax.load(folder, name) for name in json.loads(results.attrs["groups"])}
    found = dict(mfcjax.plot.figures(results, groups))
    assert set(found) <= {path.stem for path in folder.glob("*.png")}
    return found


def curve(ax, label):
    """The x and the y of the one line that has this label."""
    (line,) = (line for line in ax.lines if line.get_label() == label)
    return np.asarray(line.get_xydata()).T


def cells(ax):
    """A map's values, a row for each y."""
    return ax.collections[0].get_array().filled(np.nan)


def legend(figure):
    return [text.get_text() for text in figure.legends[0].texts]


def axis_labels(ax):
    return ax.get_xlabel(), ax.get_ylabel()
