"""Results and progress in a notebook. Outside IPython nothing here does anything, and nothing is imported."""

import html
import sys
import weakref
from collections.abc import Mapping
from typing import Any

import xarray as xr

Groups = Mapping[str, xr.Dataset]

_shown: dict[int, Groups] = {}
"""The results that we handed out, by identity. A selection from them is no longer what their summary is about."""


def _shell() -> Any:
    return sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None


def is_running() -> bool:
    """Whether output goes to a notebook, and not to IPython's terminal."""
    return hasattr(_shell(), "kernel")


def _as_html(results: xr.Dataset) -> str:
    if id(results) not in _shown:
        return results._repr_html_()
    from mfcjax.reports import page
    from mfcjax.reports.report import Report

    return page.cell(Report(results, _shown[id(results)])) + results._repr_html_()


def displayable(results: xr.Dataset, groups: Groups | None = None) -> xr.Dataset:
    """`results`, which a notebook now shows with their answer and figures. They stay a plain Dataset."""
    if is_running():
        formatter = _shell().display_formatter.formatters["text/html"]
        if xr.Dataset not in formatter:  # the user's own comes first
            formatter.for_type(xr.Dataset, _as_html)
        _shown[id(results)] = groups or {}
        weakref.finalize(results, _shown.pop, id(results), None)
    return results


class Bar:
    """A progress bar in a cell's output. It needs no widgets."""

    def __init__(self) -> None:
        self._handle: Any = None

    def show(self, description: str, done: int = 0, total: int | None = None) -> None:
        if total:
            bar = f'<progress value="{done}" max="{total}"></progress>'
            self._put(f"{bar} {html.escape(description)}: {done:,} of {total:,}", description)
        else:
            self._put(f"<progress></progress> {html.escape(description)}", description)

    def clear(self) -> None:
        self._put("", "")

    def _put(self, markup: str, text: str) -> None:
        bundle = {"text/html": markup, "text/plain": text}
        if self._handle is None:
            from IPython.display import display

            self._handle = display(bundle, raw=True, display_id=True)
        else:
            self._handle.update(bundle, raw=True)
