"""The state of mfcjax's source files when it was imported. Most are read only later, on first use."""

import contextlib
from pathlib import Path

ROOT = Path(__file__).parents[1]


def stamps() -> dict[Path, tuple[int, int]]:
    """Each source file's time of change and size, now."""
    found = {}
    for path in ROOT.rglob("*.py"):
        with contextlib.suppress(OSError):  # an update may be under way
            status = path.stat()
            found[path] = status.st_mtime_ns, status.st_size
    return found


STAMPS = stamps()
