"""Reading a study file, and the Python file that it may name as its scenario."""

import dataclasses
import re
import sys
import traceback
import types
import uuid
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from mfcjax.base.errors import InputError, StudyWarning, unknown
from mfcjax.scenario import Scenario
from mfcjax.study import toml_text

MAX_BYTES = 10_000_000


@dataclasses.dataclass(frozen=True)
class Source:
    """A study as it was given: its tables, its text if it had any, and the folder that its paths start from."""

    tables: Any
    text: str = ""
    folder: Path = Path()
    name: str = "study"
    notes: tuple[str, ...] = ()

    @classmethod
    def read(cls, path: Path) -> "Source":
        try:
            with path.open("rb") as file:
                content = file.read(MAX_BYTES + 1)
        except (OSError, ValueError) as error:
            raise InputError(
                f"Cannot read the study file {path}: {getattr(error, 'strerror', error)}. `mfcjax new NAME` writes one."
            ) from error
        if len(content) > MAX_BYTES:
            raise InputError(
                f"{path} is over the limit of {MAX_BYTES // 10**6} MB. Give long axes as ranges, and profiles as files."
            )
        try:
            tables, text, notes = toml_text.parse(content)
        except InputError as error:
            raise InputError(f"{path} is not valid TOML: {error}") from error
        return cls(tables, text, path.parent, path.stem, notes)

    def in_written_order(self, table: str, names: Iterable[str]) -> list[str]:
        """TOML gathers `plant.m` and `plant.k_c` in one table, even if another key stands between them."""
        names, header = list(names), re.search(rf"(?m)^\s*\[\s*{table}\s*\]", self.text)
        patterns = (
            r"""(?m)^\s*["']?""" + r"\s*\.\s*".join(map(re.escape, name.split("."))) + r"""["']?\s*[=.]"""
            for name in names
        )
        places = [re.compile(pattern).search(self.text, header.end()) if header else None for pattern in patterns]
        starts = [place.start() for place in places if place]
        return [name for _, name in sorted(zip(starts, names, strict=True))] if len(starts) == len(names) else names


def user_scenario(spec: str, folder: Path) -> Scenario:
    """Run `file.py`, and call its `function`. The file may import its neighbours."""
    file, _, name = spec.rpartition(":")
    path = (folder / file).resolve()
    if not path.is_file():
        raise InputError(f"The scenario's file {path} does not exist. Paths start from the study file's folder.")
    module = types.ModuleType(f"mfcjax_scenario_{uuid.uuid4().hex}")
    module.__file__, sys.modules[module.__name__] = str(path), module
    imported = set(sys.modules)
    sys.path.insert(0, str(path.parent))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", StudyWarning)  # the study repeats them from `Scenario.warnings`
            exec(compile(path.read_bytes(), path, "exec"), module.__dict__)
            if not callable(getattr(module, name, None)):
                own = (k for k, v in vars(module).items() if isinstance(v, types.FunctionType))
                raise unknown(f"function in {file}:", name, own)
            scenario = getattr(module, name)()
    except Exception as error:
        frames = traceback.extract_tb((error.__cause__ or error).__traceback__)
        lines = [f", line {frame.lineno}" for frame in frames if frame.filename == str(path)]
        kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
        raise InputError(f"{file}{''.join(lines[-1:])}: {kind}{error}") from error
    finally:
        sys.path.remove(str(path.parent))
        for key in set(sys.modules) - imported:  # so that an edited neighbour is read again
            if Path(getattr(sys.modules[key], "__file__", None) or "/").parent == path.parent:
                del sys.modules[key]
    if not isinstance(scenario, Scenario):
        raise InputError(f"{spec} must return an mfcjax.Scenario, but returns {scenario!r}.")
    return scenario
