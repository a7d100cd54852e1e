"""The output folder. One command writes to it at a time, and nothing in it is ever destroyed."""

import contextlib
import datetime
import errno
import json
import os
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock

from mfcjax.base.errors import InputError
from mfcjax.batch.checkpoints import PARTIAL, Checkpoints, replacing
from mfcjax.results.results import FILE_NAME, Labels, Results, add_attributes
from mfcjax.study.progress import Monitor

_FIXED_NAMES = ("results.csv", "report.html", "summary.json", FILE_NAME)
_LIST_VERSION = 2  # of files.json. Version 1 is the same


def _stamp(path: Path) -> list[int]:
    return [path.stat().st_size, path.stat().st_mtime_ns]


@contextlib.contextmanager
def _unless_open(path: Path) -> Iterator[None]:
    """Windows neither moves nor replaces a file that is open."""
    try:
        yield
    except PermissionError as error:
        raise PermissionError(
            f"Cannot replace {path}: {error.strerror}. If it is open in a spreadsheet, or in Python as lazy results, "
            "close it. The same command then goes on where this one stopped."
        ) from error


def source_of(results: Path) -> Path | None:
    """The folder from which the paths of the study in `results` start, if that was noted."""
    with contextlib.suppress(OSError, ValueError):
        return results.resolve() / (results / ".mfcjax" / "source").read_text(encoding="utf-8")
    return None


class Folder:
    """Our own bookkeeping is in `.mfcjax`: the lock, the names of the files we wrote, and checkpoints."""

    def __init__(self, path: Path, monitor: Monitor) -> None:
        self.path, self._monitor, self._private = path, monitor, path / ".mfcjax"
        self._aside: Path | None = None

    @classmethod
    @contextlib.contextmanager
    def locked(cls, path: Path, monitor: Monitor) -> Iterator["Folder"]:
        """The operating system frees the lock of a process that is killed."""
        folder = cls(path, monitor)
        try:
            folder._private.mkdir(parents=True, exist_ok=True)
            lock = filelock.FileLock(folder._private / "lock").acquire(timeout=0)
        except filelock.Timeout as error:
            raise BlockingIOError(
                f"Another command is writing to {path}. Wait for it, or choose another folder with --out."
            ) from error
        except OSError as error:
            if error.errno == errno.ENOSPC:
                raise
            raise InputError(
                f"Cannot write to the folder {path}: {error.strerror}. Choose another with --out."
            ) from error
        with lock:
            for leftover in (*path.glob(f".*{PARTIAL}"), *folder._private.glob(f"*/.*{PARTIAL}")):
                leftover.unlink()
            yield folder

    def _written(self) -> dict[str, list[Any]]:
        """The files that we wrote, each with the stamps by which it is known to be unchanged."""
        with contextlib.suppress(OSError, ValueError, KeyError, TypeError, AttributeError):
            files = json.loads((self._private / "files.json").read_text())["files"]
            return {name: list(stamps) for name, stamps in files.items() if Path(name).name == name != ".."}
        return {}

    def _remember(self, files: dict[str, list[Any]]) -> None:
        with replacing(self._private / "files.json") as temporary:
            temporary.write_text(json.dumps({"format_version": _LIST_VERSION, "files": files}))

    def _set_aside(self, name: str) -> None:
        if not os.path.lexists(self.path / name):
            return
        if self._aside is None:
            (self.path / "previous").mkdir(exist_ok=True)
            stamp = datetime.datetime.now().strftime("%Y-%m-%d_%H-%M-%S_")
            self._aside = Path(tempfile.mkdtemp(prefix=stamp, dir=self.path / "previous"))
            self._aside.chmod(self._aside.parent.stat().st_mode)
            self._monitor.say(f"The folder holds files that would be overwritten. They move to {self._aside}.")
        with _unless_open(self.path / name):
            (self.path / name).rename(self._aside / name)

    def results(self) -> Results | None:
        """Those that the folder holds, if they open. Their file is closed again: only the attributes are of use."""
        try:
            results = Results.open(self.path)
        except InputError:
            return None
        results.data.close()
        return results

    def clear(self) -> None:
        """Move the files of an earlier study to `previous/`."""
        for name in (*self._written(), *_FIXED_NAMES):
            self._set_aside(name)
        self._remember({})

    @contextlib.contextmanager
    def writing(self, name: str, durable: bool = False) -> Iterator[Path]:
        """A path to write the file `name` to. One of that name that is not ours, or was edited, moves aside."""
        written, target = self._written(), self.path / name
        if not target.exists() or _stamp(target) not in written.get(name, ()):
            self._set_aside(name)
        with _unless_open(target), replacing(target, durable) as temporary:
            yield temporary
            self._remember(written | {name: [*written.get(name, ())[-1:], _stamp(temporary)]})

    def discard(self, name: str) -> None:
        """Remove the file `name`. One that is not ours, or was edited, moves aside."""
        target = self.path / name
        if target.exists() and _stamp(target) in self._written().get(name, ()):
            target.unlink()
        self._set_aside(name)

    def note_source(self, seen_from_here: str) -> None:
        (self._private / "source").write_text(seen_from_here, encoding="utf-8")

    def relabel(self, labels: Labels) -> None:
        """Change the labels of the results. A copy takes its place, so it is whole throughout."""
        written, target = self._written(), self.path / FILE_NAME
        self.check_room(target.stat().st_size + 2_000_000)
        with _unless_open(target), replacing(target, durable=True) as copy:
            shutil.copyfile(target, copy)
            add_attributes(copy, labels.attributes())
            self._remember(written | {target.name: [*written.get(target.name, ())[-1:], _stamp(copy)]})

    def check_room(self, needed: int) -> None:
        """HDF5 does not recover from a full disk, so stop before it is."""
        if (free := shutil.disk_usage(self.path).free) < needed:
            raise OSError(
                errno.ENOSPC, f"{self.path} has {free / 1e6:,.0f} MB free, and the study needs {needed / 1e6:,.0f} MB"
            )

    def checkpoints(self, fingerprint: str) -> Checkpoints:
        """Each study has its own. So another study's are never mixed in, and still there if it comes back."""
        return Checkpoints(self._private / fingerprint)

    def drop_checkpoints(self, fingerprint: str) -> None:
        shutil.rmtree(self._private / fingerprint, ignore_errors=True)
