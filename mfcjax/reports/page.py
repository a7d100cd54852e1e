"""The report as files: its figures, and one self-contained page. A notebook's cell shows the same figures."""

import base64
import functools
import io
from collections.abc import Sequence
from typing import Any, NamedTuple

import jinja2
from matplotlib.figure import Figure

from mfcjax.plot import gallery, style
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
        width, height = (round(inches * _PIXELS_AN_INCH) for inches in figure.get_size_inches())
        return cls(caption, style.png(figure), width, height)

    @property
    def address(self) -> str:
        return "data:image/png;base64," + base64.b64encode(self.png).decode()


@functools.cache
def _template(name: str) -> jinja2.Template:
    loader = jinja2.PackageLoader("mfcjax.reports", ".")
    return jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True).get_template(name)


def _filled(template: str, report: Report, images: Sequence[Image], **more: Any) -> str:
    title, findings = report.view.results.labels.title, report.view.findings
    return _template(template).render(title=title, findings=findings, report=report, images=images, **more)


def page(report: Report, images: Sequence[Image], remark: str = "") -> str:
    results, explored = report.view.results, explorer.explorable(report.view, report.contents.designs)
    return _filled(
        "report.html.jinja",
        report,
        images,
        remark=remark,
        explored=explored,
        scripts=explorer.scripts() if explored else [],
        tables=list(tables(report.view, most_rows=200)),
        study=results.study_text,
        versions=results.versions,
        is_sampled="sample_time" in {*results.data.variables, *results.labels.tables.get("set", {})},
    )


def files(report: Report, remark: str = "") -> dict[str, bytes]:
    """Every figure in each of its formats, and last the page, by file name. The `remark` follows the headline."""
    found, images = {}, []
    for picture in gallery.pictures(report.view, report.groups):
        figure = picture.draw()
        images.append(Image.of(figure, picture.caption))
        found[f"{picture.name}.png"] = images[-1].png
        for suffix in report.view.results.labels.plot.get("formats", ()):
            figure.savefig(file := io.BytesIO(), format=suffix)
            found[f"{picture.name}.{suffix}"] = file.getvalue()
    return found | {"report.html": page(report, images, remark).encode()}


def cell(report: Report) -> str:
    """The answer, the warnings and the figures, as the output of a notebook's cell."""
    images = [Image.of(picture.draw(), picture.caption) for picture in gallery.pictures(report.view, report.groups)]
    return _filled("cell.html.jinja", report, images)
