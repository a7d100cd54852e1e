"""The files, compiled with this machine's C compiler and called through their own interface."""

import ctypes
import os
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mfcjax.exporting.code import Code

_COMPILERS = ("cc", "gcc", "clang")
_FLAGS = ("-std=c99", "-O2", "-shared") if os.name == "nt" else ("-std=c99", "-O2", "-shared", "-fPIC")
_TIMEOUT = 600  # seconds
_PROBE = {"probe.c": "#include <math.h>\ndouble probe(double x) { return sin(x); }\n"}


class NotBuilt(Exception):
    """The message says why, and what to do."""


class Rejected(NotBuilt):
    """By a compiler that works, so the fault is in the code."""


def _compiler() -> list[str]:
    if named := os.environ.get("CC", "").strip():
        words = [named] if shutil.which(named) else shlex.split(named)
        if not shutil.which(words[0]):
            raise NotBuilt(f"CC names {Path(words[0]).name}, which was not found. Correct it, and export again")
        return words
    if found := [name for name in _COMPILERS if shutil.which(name)]:
        return [found[0]]
    raise NotBuilt("no C compiler was found. Install gcc or clang, or name one in CC, and export again")


def _library(files: Mapping[str, str], command: list[str]) -> ctypes.CDLL | str:
    """Or why there is none."""
    # Windows cannot remove a library that is loaded.
    with tempfile.TemporaryDirectory(prefix="mfcjax-export-", ignore_cleanup_errors=True) as folder:
        for name, text in files.items():
            Path(folder, name).write_text(text, encoding="ascii")
        sources, library = [name for name in files if name.endswith(".c")], f"{Path(folder).name}.so"
        try:
            command = [*command, *_FLAGS, *sources, "-o", library, "-lm"]
            done = subprocess.run(command, cwd=folder, capture_output=True, errors="replace", timeout=_TIMEOUT)
            if done.returncode == 0:
                return ctypes.CDLL(str(Path(folder, library)))
            return next((line for line in done.stderr.splitlines() if "error" in line), f"status {done.returncode}")
        except (OSError, subprocess.TimeoutExpired) as error:
            return str(error)


def _loaded(files: Mapping[str, str]) -> ctypes.CDLL:
    command = _compiler()
    compiler, found = Path(command[0]).name, _library(files, command)
    if not isinstance(found, str):
        return found
    if isinstance(_library(_PROBE, command), str):
        raise NotBuilt(f"{compiler} made no library for this machine ({found}). Name another compiler in CC")
    raise Rejected(
        f"{compiler} works, but does not compile this code ({found}). Unless a flag in CC is the cause, the fault is "
        "mfcjax's"
    )


class Built:
    """Raises `NotBuilt`. A controller is a block of memory, which `controller()` makes."""

    def __init__(self, code: Code) -> None:
        self.code, self._real = code, ctypes.c_float if code.real == "float" else ctypes.c_double
        library = _loaded(code.files())
        calls = ("init", "step", "set_parameters")
        self._init, self._step, self._set_parameters = (library[f"{code.name}_{call}"] for call in calls)
        self._parameters = self._real * len(code.parameters)
        self._defaults = self._parameters.in_dll(library, f"{code.name}_defaults")
        self._input = self._real * len(code.law.row(code.law.example.reading))
        self._output = self._real * len(code.law.outputs)
        kinds = {"int": ctypes.c_int, "long long": ctypes.c_longlong}
        members = [(f"c{i}", kinds.get(member.kind, self._real)) for i, member in enumerate(code.coefficients)]
        coefficients = type("Coefficients", (ctypes.Structure,), {"_fields_": members or [("none", ctypes.c_int)]})
        fields = [("coefficients", coefficients), ("state", self._real * len(code.state)), ("phase", ctypes.c_int)]
        self.controller: Any = type("Controller", (ctypes.Structure,), {"_fields_": fields})

    def _changed(self, changes: Mapping[str, float]) -> Any:
        """The file's own defaults, but for the `changes`."""
        defaults = zip(self.code.law.parameters, self._defaults, strict=True)
        return self._parameters(*(changes.get(name, default) for name, default in defaults))

    def init(self, controller: Any, row: Sequence[float], changes: Mapping[str, float]) -> int:
        return self._init(ctypes.byref(controller), self._changed(changes), self._input(*row))

    def set_parameters(self, controller: Any, changes: Mapping[str, float]) -> int:
        return self._set_parameters(ctypes.byref(controller), self._changed(changes))

    def coefficients(self) -> list[float]:
        """Those of the defaults."""
        controller = self.controller()
        self.init(controller, list(self._input()), {})
        return [getattr(controller.coefficients, f"c{i}") for i in range(len(self.code.coefficients))]

    def step(self, controller: Any, row: Sequence[float]) -> tuple[int, list[float]]:
        commands = self._output()
        return self._step(ctypes.byref(controller), self._input(*row), commands), list(commands)

    def replayed(self, rows: np.ndarray) -> np.ndarray:
        """Each request and its command for these `rows`, from the first on."""
        law, controller, found = self.code.law, self.controller(), []
        requests = [law.slots.index(request) for request, _ in law.outputs]
        self.init(controller, rows[0].tolist(), {})
        for row in rows.tolist():
            _, commands = self.step(controller, row)
            found.append([(controller.state[i], command) for i, command in zip(requests, commands, strict=True)])
        return np.array(found)
