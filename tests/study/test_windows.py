"""What Windows does differently, acted out."""

import errno
import io
import ntpath
import os
import sys
from pathlib import Path
from unittest.mock import Mock

import pytest

import mfcjax
from mfcjax import cli
from mfcjax.study import output_files
from mfcjax.study.output_folder import Folder
from mfcjax.study.progress import Monitor


def test_a_replay_names_a_file_on_another_drive_by_its_whole_path(tmp_path, monkeypatch):
    out, plant = tmp_path / "out", tmp_path / "plant.py"
    assert output_files._seen_from(out, plant) == "../plant.py"
    relpath = ntpath.relpath
    monkeypatch.setattr(os.path, "relpath", lambda *_: relpath(r"C:\plant.py", r"D:\out"))
    assert output_files._seen_from(out, plant) == plant.resolve().as_posix()


def test_a_drives_colon_does_not_name_a_function():
    with pytest.raises(mfcjax.InputError, match="must name a function"):
        mfcjax.run({"scenario": "C:/plants/arm.py"})


@pytest.mark.parametrize("is_edited", [False, True])
def test_a_file_that_is_open_elsewhere_is_named_and_kept(tmp_path, monkeypatch, is_edited):
    def unless_open(move):
        def moved(source, target):
            if table in (source, target):
                raise PermissionError(errno.EACCES, "Access is denied")
            return move(source, target)

        return moved

    table = tmp_path / "results.csv"
    with Folder.locked(tmp_path, Monitor(talkative=False)) as folder:
        with folder.writing(table.name) as path:
            path.write_text("first")
        if is_edited:
            table.write_text("first, edited")
        for name in ("rename", "replace"):
            monkeypatch.setattr(Path, name, unless_open(getattr(Path, name)))
        with pytest.raises(OSError, match=r"results\.csv.*close it"), folder.writing(table.name) as path:
            path.write_text("second")
    assert table.read_text().startswith("first")


def test_a_pipe_in_a_code_page_takes_greek_letters(monkeypatch):
    pipe = io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True)
    monkeypatch.setattr(sys, "stdout", pipe)
    monkeypatch.setattr(sys, "stderr", None)  # as under pythonw
    monkeypatch.setattr(cli, "app", lambda **_: print("ε", end=""))
    monkeypatch.setattr(cli, "gc", Mock())
    cli.main()
    assert pipe.buffer.getvalue() == "ε".encode()
