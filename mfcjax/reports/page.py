"""The report as one self-contained page."""

import base64
import functools
import json
from collections.abc import Sequence
from typing import Any, NamedTuple

import jinja2
from matplotlib.figure import Figure

from mfcjax.plot import render
from mfcjax.reports import explorer
from mfcjax.reports.report import Report
from mfcjax.reports.tables import tables

_PIXELS_AN_INCH = 104  # at which a figure's text is as large as the page's


class Image(NamedTuple):
    caption: str
    png: bytes
    width: int
    height: int

    @classmethod
    def of(cls, figure: Figure, caption: str) -> "Image":
        render.arrange(figure)
        width, height = (round(inches * _PIXELS_AN_INCH) for inches in figure.get_size_inches())
        return cls(caption, render.png(figure), width, height)

    @property
    def address(self) -> str:
        return "data:image/png;base64," + base64.b64encode(self.png).decode()


@functools.cache
def _template(name: str) -> jinja2.Template:
    loader = jinja2.PackageLoader("mfcjax.reports", ".")
    return jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True).get_template(name)


def _filled(template: str, report: Report, images: Sequence[Image], **more: Any) -> str:
    title, summary = report.view.data.attrs["title"], report.view.summary
    return _template(template).render(title=title, summary=summary, report=report, images=images, **more)


def warm_up() -> None:
    """Do all that needs no results, while they are being computed."""
    render.warm_up()
    _template("report.html.jinja")
    explorer.scripts()


def page(report: Report, images: Sequence[Image], remark: str = "") -> str:
    attributes, explored = report.view.data.attrs, explorer.explorable(report.view, report.designs)
    return _filled(
        "report.html.jinja",
        report,
        images,
        remark=remark,
        explored=explored,
        scripts=explorer.scripts() if explored else [],
        tables=list(tables(report.view, most_rows=200)),
        study=attributes["study_text"] or attributes["study"],
        versions=json.loads(attributes["versions"]),
    )


def cell(report: Report, images: Sequence[Image]) -> str:
    """The answer, the warnings and the figures, as the output of a notebook's cell."""
    return _filled("cell.html.jinja", report, images)
