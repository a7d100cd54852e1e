"""Progress and warnings: on the terminal for the command line, as Python warnings for the library."""

import contextlib
import time
import warnings
from collections.abc import Callable, Iterator

from rich import progress
from rich.console import Console
from rich.text import Text

from mfcjax.errors import StudyWarning
from mfcjax.text import printable


class Monitor:
    def __init__(self, talkative: bool) -> None:
        self._console, self._talkative = Console(stderr=True, soft_wrap=True, highlight=False), talkative
        self.warnings: list[str] = []

    def say(self, message: str) -> None:
        if self._talkative:
            self._console.print(Text(printable(message)))

    def warn(self, *messages: str) -> None:
        for message in messages:
            self.warnings.append(message)
            if self._talkative:
                self._console.print(Text.assemble(("Warning: ", "bold yellow"), printable(message)))
            else:
                warnings.warn(message, StudyWarning, stacklevel=2)

    @contextlib.contextmanager
    def stage(self, description: str, total: int | None = None) -> Iterator[Callable[[int], None]]:
        """A progress bar, or a line now and then if standard error is no terminal. Gives `advance(count)`."""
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
