"""Work that survives an interruption: files that are either whole or absent, and the finished pieces of a study."""

import contextlib
import dataclasses
import os
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from mfcjax.base.errors import InputError

PARTIAL = ".mfcjax-partial"


@contextlib.contextmanager
def replacing(path: Path, durable: bool = False) -> Iterator[Path]:
    """A temporary path that becomes `path` if the block succeeds. `durable` also waits for the disk."""
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}{PARTIAL}")
    try:
        yield temporary
        if durable:
            with temporary.open("rb+") as file:
                os.fsync(file.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


Arrays = dict[str, np.ndarray]


@dataclasses.dataclass
class Checkpoints:
    """Without a folder, nothing is kept."""

    folder: Path | None = None
    reused: int = 0

    @property
    def stored_bytes(self) -> int:
        return sum(file.stat().st_size for file in self.folder.glob("*.npz")) if self.folder else 0

    def read(self, name: str) -> Arrays | None:
        """The piece, unless it is absent or fails its checksum."""
        if self.folder is None:
            return None
        try:
            with np.load(self.folder / f"{name}.npz") as stored:
                return dict(stored)
        except Exception:  # damaged in any way: compute it again
            return None

    def read_back(self, name: str) -> Arrays:
        """A piece that this study has just written or read."""
        if (arrays := self.read(name)) is None:
            raise InputError(f"The finished {name} in {self.folder} were removed or damaged. Run the study again.")
        return arrays

    def write(self, name: str, arrays: Arrays) -> None:
        if self.folder is not None:
            with replacing(self.folder / f"{name}.npz") as temporary, temporary.open("wb") as file:
                np.savez(file, allow_pickle=False, **arrays)

    def keep(self, name: str, compute: Callable[[], Arrays]) -> Arrays:
        """The stored piece, or else the result of `compute`, stored."""
        arrays = self.read(name)
        if arrays is None:
            arrays = compute()
            self.write(name, arrays)
        else:
            self.reused += 1
        return arrays
