"""The figures and the page of stored results, drawn in this process or beside it.

Importing matplotlib takes as long as a short study. So the command has it done on another core while JAX is being
imported. Nothing here needs JAX.
"""

import contextlib
import functools
import io
import json
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import xarray as xr

    from mfcjax.plot.gallery import Picture
    from mfcjax.reports.page import Image

MOST_CSV_ROWS = 1_000_000

Tell = Callable[[str], None]
Files = dict[str, bytes]


@contextlib.contextmanager
def opened(folder: Path) -> Iterator["xr.Dataset"]:
    from mfcjax.batch.storing import store

    with store.load(folder, lazy=True) as data:
        yield data.load() if _is_held(data) else data


def _is_held(data: "xr.Dataset") -> bool:
    from mfcjax.batch.storing import store

    return data["status"].size <= store.MOST_RUNS_HELD


def stored_groups(results: "xr.Dataset") -> dict[str, "xr.Dataset"]:
    """The further tables in the file of `results`."""
    from mfcjax.batch.storing import store

    groups = {}
    for name in json.loads(results.attrs["groups"]):
        with store.open_lazily(Path(results.encoding["source"]), name) as group:
            groups[name] = group.load()
    return groups


def _drawn(picture: "Picture", formats: Sequence[str]) -> tuple["Image", Files]:
    from mfcjax.reports.page import Image

    figure = picture.draw()
    image = Image.of(figure, picture.caption)
    files = {f"{picture.name}.png": image.png}
    for kind in formats:
        figure.savefig(file := io.BytesIO(), format=kind)
        files[f"{picture.name}.{kind}"] = file.getvalue()
    return image, files


def in_this_process(folder: Path, tell: Tell) -> Files:
    """With more `processes`, copies of this one share the figures, unless they would have to share the open file."""
    from mfcjax.plot.gallery import pictures
    from mfcjax.reports.page import page
    from mfcjax.reports.report import Report

    with opened(folder) as data:
        report = Report(data, stored_groups(data))
        tell(report.as_text())
        formats = report.view.results.labels.plot.get("formats", ())
        jobs = [functools.partial(_drawn, picture, formats) for picture in pictures(report.view, report.groups)]
        drawn = [job() for job in jobs]
        is_cut = report.view.findings["runs"] > MOST_CSV_ROWS
        remark = "results.csv holds the first million runs, and results.nc all." if is_cut else ""
        html = page(report, [image for image, _ in drawn], remark)
    return {name: content for _, files in drawn for name, content in files.items()} | {"report.html": html.encode()}
