"""Finished pieces of a study, kept so that an interrupted one goes on where it stopped."""

import dataclasses
from collections.abc import Callable
from pathlib import Path

import numpy as np

from mfcjax.base.errors import InputError
from mfcjax.batch.storing.atomic import replacing

Arrays = dict[str, np.ndarray]


@dataclasses.dataclass
class Checkpoints:
    """Without a folder, nothing is kept."""

    folder: Path | None = None
    reused: int = 0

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
        self.reused += arrays is not None
        if arrays is None:
            self.write(name, arrays := compute())
        return arrays
