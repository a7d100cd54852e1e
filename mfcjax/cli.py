"""The command line. It imports the rest only inside a command, so that `--help` need not wait for it."""

import contextlib
import errno
import gc
import io
import json
import os
import shlex
import signal
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, NoReturn

import typer

from mfcjax.base.errors import InputError
from mfcjax.base.text import printable

app = typer.Typer(
    help="Batch simulation of high-gain model-following control.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
StudyFile = Annotated[Path, typer.Argument(metavar="STUDY.toml", show_default=False)]


def _fail(message: object, status: int) -> NoReturn:
    typer.echo(printable(f"Error: {message}"), err=True)
    raise typer.Exit(status)


def _interrupt(*_: object) -> NoReturn:
    """Leave at once: the folder is safe against a kill, and a compilation cannot be stopped otherwise."""
    show_cursor = "\x1b[?25h" if os.isatty(2) else ""  # the progress bar hides it
    os.write(2, f"{show_cursor}\nInterrupted. The same command goes on where this one stopped.\n".encode())
    os._exit(1)


@contextlib.contextmanager
def _plain_errors() -> Iterator[None]:
    before = signal.signal(signal.SIGINT, _interrupt)
    try:
        yield
    except InputError as error:
        _fail(error, 2)
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        _fail(f"{error}. Make room; the same command then goes on where this one stopped." if full else error, 1)
    finally:
        signal.signal(signal.SIGINT, before)


def _quoted(path: Path) -> str:
    return subprocess.list2cmdline([path]) if os.name == "nt" else shlex.quote(str(path))


@app.command()
def run(
    study: StudyFile,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Where to write. By default outputs/STUDY.")] = None,
    scheduler: Annotated[str | None, typer.Option(metavar="ADDRESS", help="Simulate on this dask cluster.")] = None,
) -> None:
    """Run a study, and write its results, figures and report."""
    with _plain_errors(), contextlib.ExitStack() as started:
        from mfcjax.batch.cluster import connect
        from mfcjax.study import api, output_files
        from mfcjax.study.output_folder import Folder
        from mfcjax.study.progress import Monitor
        from mfcjax.study.source import Source

        checked = api.read_study(Source.read(study))
        out, monitor = out or Path("outputs") / study.stem, Monitor(talkative=True)
        client = None if scheduler is None else started.enter_context(connect(scheduler))
        with Folder.locked(out, monitor) as folder:
            summary = output_files.write(checked, folder, client, monitor)
    typer.echo(printable(f"Report: {out / 'report.html'}"))
    if checked.can_be_exported:
        typer.echo(printable(f"The controller as C: mfcjax export {_quoted(out)}"))
    raise typer.Exit(0 if summary.get("feasible", True) else 1)


@app.command()
def check(
    study: StudyFile,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
    parameters: Annotated[bool, typer.Option("--parameters", help="List the scenario's parameters too.")] = False,
) -> None:
    """Validate a study and say what was understood and whether the loop is stable. Nothing is simulated."""
    with _plain_errors():
        from mfcjax.study import api, check_output
        from mfcjax.study.source import Source

        checked = api.read_study(Source.read(study))
        summary = checked.check()
    if parameters:
        summary["parameters"] = check_output.parameters(checked.scenario)
    for warning in summary["warnings"]:
        typer.echo(printable(f"Warning: {warning}"), err=True)
    typer.echo(json.dumps(summary) if as_json else printable(check_output.as_text(summary)))


@app.command()
def new(name: Annotated[str, typer.Argument(metavar="NAME")]) -> None:
    """Write a commented starter study, NAME.toml."""
    path = Path(f"{name.removesuffix('.toml')}.toml")
    if not name.removesuffix(".toml").strip():
        _fail("The name is empty. Try: mfcjax new demo", 2)
    starter = (Path(__file__).parent / "study" / "starter.toml").read_text(encoding="utf-8")
    try:
        with path.open("x", encoding="utf-8") as file:
            file.write(starter)
    except OSError as error:
        _fail(f"Cannot write {path}: {error.strerror}. Choose another name.", 2)
    typer.echo(printable(f"Wrote {path}. Next: mfcjax run {_quoted(path)}"))


@app.command()
def report(folder: Annotated[Path, typer.Argument(metavar="DIR")]) -> None:
    """Draw the figures and the report again from stored results."""
    with _plain_errors():
        from mfcjax.study import api
        from mfcjax.study.progress import Monitor

        api.redraw(folder, Monitor(talkative=True))
    typer.echo(printable(f"Report: {folder / 'report.html'}"))


def _assignments(texts: list[str]) -> dict[str, float | str]:
    found: dict[str, float | str] = {}
    for text in texts:
        name, sign, value = (part.strip() for part in text.partition("="))
        if not (name and sign and value):
            raise InputError(f"--set takes NAME=VALUE, as in --set sample_time=0.001, but got {text!r}.")
        try:
            found[name] = float(value)
        except ValueError:
            found[name] = value.strip("\"'")
    return found


@app.command()
def export(
    source: Annotated[Path, typer.Argument(metavar="STUDY.toml|DIR", show_default=False)],
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="By default `export`, in the study's output.")] = None,
    name: Annotated[str, typer.Option(help="What the files, types and functions begin with.")] = "controller",
    dtype: Annotated[str, typer.Option(metavar="float32|float64", help="The precision of the C.")] = "float32",
    assignments: Annotated[
        list[str] | None, typer.Option("--set", metavar="NAME=VALUE", help="Pick a grid point, or change a value.")
    ] = None,
    best: Annotated[str | None, typer.Option(metavar="METRIC", help="Choose among the results by this.")] = None,
) -> None:
    """Write a study's controller as C, and check it in the study's closed loop."""
    with _plain_errors():
        from mfcjax.exporting import api, choice

        design = api.chosen(source, _assignments(assignments or []), best, {})
        out = out or (choice.results_folder(source) or Path("outputs") / source.stem) / "export"
        result = api.exported(design, out, name, dtype)
    typer.echo(printable(f"{result}\nIn {out}: {', '.join(file.name for file in result.files)}"))
    raise typer.Exit(1 if result.verdict == "failed" else 0)


def _allow_any_character(stream: object) -> None:
    """Windows writes to a file or a pipe in its code page, which has no ε."""
    if isinstance(stream, io.TextIOWrapper):
        stream.reconfigure(encoding=None if stream.isatty() else "utf-8", errors="backslashreplace")


def main() -> None:
    """The command in a process of its own, where a third of a short study's time would go to the garbage collector."""
    gc.set_threshold(1_000_000)
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its idle threads spin, on cores that the runs need
    _allow_any_character(sys.stdout)
    _allow_any_character(sys.stderr)
    try:
        app(prog_name="mfcjax")
    finally:
        gc.freeze()  # or the interpreter's exit would walk all objects, several times
