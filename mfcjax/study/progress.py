"""Progress and warnings: on the command line's terminal, or as a notebook's bar and Python's warnings."""

import contextlib
import threading
import time
import warnings
from collections.abc import Callable, Iterator

from rich import progress
from rich.console import Console
from rich.text import Text

from mfcjax.base.errors import StudyWarning
from mfcjax.base.text import printable
from mfcjax.reports import notebook

Advance = Callable[[int], None]
_SECONDS_BETWEEN_UPDATES = 0.2


@contextlib.contextmanager
def _in_cell(bar: notebook.Bar, description: str, total: int | None) -> Iterator[Advance]:
    lock, done, shown = threading.Lock(), 0, time.monotonic()

    def advance(count: int) -> None:
        nonlocal done, shown
        with lock:
            done += count
            if done == total or time.monotonic() > shown + _SECONDS_BETWEEN_UPDATES:
                shown = time.monotonic()
                bar.show(description, done, total)

    bar.show(description, 0, total)
    try:
        yield advance
    finally:
        bar.clear()


class Monitor:
    def __init__(self, talkative: bool) -> None:
        self._console, self._talkative = Console(stderr=True, soft_wrap=True, highlight=False), talkative
        self._cell = notebook.Bar() if notebook.is_running() and not talkative else None
        self.warnings: list[str] = []

    def say(self, message: str) -> None:
        if self._talkative:
            self._console.print(Text(printable(message)))

    def conclude(self, text: str) -> None:
        """The findings go to standard output, before the files that take longer."""
        if self._talkative:
            import typer

            typer.echo(printable(text))
            self.say("Writing the table, the figures and the report")

    def note(self, message: str) -> None:
        """Not a warning about the results, but a Python caller should hear of it too."""
        self.say(message)
        if not self._talkative:
            warnings.warn(message, StudyWarning, stacklevel=2)

    def warn(self, *messages: str) -> None:
        for message in messages:
            self.warnings.append(message)
            if self._talkative:
                self._console.print(Text.assemble(("Warning: ", "bold yellow"), printable(message)))
            else:
                warnings.warn(message, StudyWarning, stacklevel=2)

    def stage(self, description: str, total: int | None = None) -> contextlib.AbstractContextManager[Advance]:
        """Show the progress of a part of the work. Gives `advance(count)`, which any thread may call."""
        return _in_cell(self._cell, description, total) if self._cell else self._on_terminal(description, total)

    @contextlib.contextmanager
    def _on_terminal(self, description: str, total: int | None) -> Iterator[Advance]:
        """A progress bar, or a line now and then if standard error is no terminal."""
        columns = [progress.TextColumn("{task.description}"), progress.BarColumn(), progress.TimeElapsedColumn()]
        columns += [progress.MofNCompleteColumn(), progress.TimeRemainingColumn()] if total else []
        live = self._console.is_terminal
        bar = progress.Progress(*columns, console=self._console, transient=True, disable=not live)
        task, spoken = bar.add_task(description, total=total), time.monotonic()

        def advance(count: int) -> None:
            nonlocal spoken
            bar.advance(task, count)
            if not live and time.monotonic() > spoken + 10:
                spoken = time.monotonic()
                self.say(f"{description}: {bar.tasks[0].completed:,.0f} of {total:,}")

        if not live:
            self.say(description)
        with bar if live else contextlib.nullcontext():
            yield advance
