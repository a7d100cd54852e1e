"""From a design to checked C in a folder."""

import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

from mfcjax.base.errors import InputError, StudyWarning, unknown
from mfcjax.exporting import choice
from mfcjax.exporting.code import REALS, Code, check_name
from mfcjax.exporting.design import Design
from mfcjax.exporting.law import Law
from mfcjax.exporting.proof import Proof, prove
from mfcjax.exporting.result import Export, figure, in_the_code, margins_figure, report, warnings_of
from mfcjax.exporting.selftest import selftest
from mfcjax.scenario import Scenario
from mfcjax.study.api import Section
from mfcjax.study.output_folder import Folder
from mfcjax.study.progress import Monitor
from mfcjax.study.source import Source
from mfcjax.study.subject import names_a_scenario


class _Listener(Monitor):
    """Keeps what the folder says when it moves a user's files aside."""

    def __init__(self) -> None:
        super().__init__(talkative=False)
        self.said: list[str] = []

    def say(self, message: str) -> None:
        self.said.append(message)


def _is_a_scenario(source: Any) -> bool:
    return isinstance(source, Scenario) or (isinstance(source, str) and names_a_scenario(source))


def _study_or_results(source: Any, tables: Section) -> Path:
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"Give a Scenario, a study file or a folder of results to export, not a {type(source).__name__}. For a "
            "design that `tune` returned, pass its scenario, with the tuned values as `set`."
        )
    if tables:
        raise InputError(f"A study has its own {' and '.join(tables)}. Leave that out here, or change the study.")
    if not Path(source).exists():
        raise InputError(f"{source} does not exist. Give a study file, or the folder that `mfcjax run` wrote.")
    return Path(source)


def chosen(source: Any, given: Section, best: str | None, tables: Section) -> Design:
    """`tables` are those of a study, for a `source` that is a scenario."""
    path = None if _is_a_scenario(source) else _study_or_results(source, tables)
    if path and choice.results_folder(path):
        return choice.of_results(path, given, best)
    if best is not None:
        raise InputError("`best` chooses among results. Run the study, and export the folder that it writes.")
    if path:
        return choice.of_study(Source.read(path), given)
    return choice.of_study(Source({"scenario": source, "set": given, **tables}), {})


def _contents(code: Code, proof: Proof) -> dict[str, bytes | None]:
    """Of each file that an export may have, and `None` if this one has not."""
    design = code.law.design
    texts = code.files(in_the_code(design, proof)) | {
        f"{code.name}_selftest.c": selftest(code, proof),
        f"{code.name}_proof.txt": report(design, proof),
    }
    contents = {file: text.encode() if text else None for file, text in texts.items()}
    contents[f"{code.name}_proof.png"] = figure(code, proof) if proof.code else None
    return contents | {f"{code.name}_margins.png": margins_figure(design)}


def _write(contents: Mapping[str, bytes | None], out: Path) -> list[str]:
    """Gives what there is to say about files that were in the way."""
    listener = _Listener()
    with Folder.locked(out, listener) as folder:
        for file, content in contents.items():
            if content:
                with folder.writing(file) as path:
                    path.write_bytes(content)
            else:
                folder.discard(file)  # an earlier export's would speak for this one
    return listener.said


def exported(design: Design, out: Path, name: str, dtype: str) -> Export:
    """Nothing is written until all is known."""
    check_name(name)
    if dtype not in REALS:
        raise unknown("dtype", dtype, REALS)
    code = Code(Law(design), name, dtype)
    proof = prove(code)
    contents = _contents(code, proof)
    moves = _write(contents, out)
    return Export(
        verdict=proof.verdict,
        design={"controller": design.controller, **design.given},
        study=proof.study.metrics,
        code=proof.code.metrics if proof.code else {},
        remedies=proof.remedies,
        warnings=(*warnings_of(design, proof), *moves),
        files=tuple(out / file for file, content in contents.items() if content),
        text=report(design, proof) + "".join(f"- {line}\n" for line in moves),
        margins=design.margins.values,
    )


def export(
    scenario: Scenario | str | os.PathLike[str],
    set: Section | None = None,
    out: str | os.PathLike[str] = "export",
    name: str = "controller",
    dtype: Literal["float32", "float64"] = "float32",
    *,
    metrics: Sequence[str] | None = None,
    limits: Section | None = None,
    solver: Section | None = None,
    best: str | None = None,
) -> Export:
    """Write a sampled controller as C99, and check it in the closed loop that it was studied in.

    Args:
        scenario: A `Scenario` or its name, a study file, or a folder of results.
        set: The design: `controller`, `sample_time` and any other parameters. For a study, it picks a grid point or
            changes values.
        out: The folder for `NAME.h`, `NAME.c`, the self-test and the proof.
        name: What the files, types and functions begin with.
        dtype: The precision that the C computes in.
        metrics, limits, solver: As for `sweep`. A study brings its own.
        best: The metric by which to choose among the results' designs that keep the limits.

    Returns:
        The `verdict`, the metrics and the files. Unless it has passed with every metric as in the study, there is
        a `StudyWarning` too.
    """
    if not isinstance(set, Mapping | None):
        raise InputError(f'set must be a dict such as {{"sample_time": 0.001}}, but is {set!r}.')
    tables = {key: x for key, x in {"metrics": metrics, "limits": limits, "solver": solver}.items() if x is not None}
    result = exported(chosen(scenario, set or {}, best, tables), Path(out), name, dtype)
    for message in result.warnings:
        warnings.warn(message, StudyWarning, stacklevel=2)
    return result
