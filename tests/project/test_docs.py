"""The docs' examples run, and their links lead somewhere."""

import re
import runpy
import tomllib

import numpy as np
import pytest
from conftest import ROOT

import mfcjax
from mfcjax.study.api import read_study
from mfcjax.study.source import Source

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")), ROOT / "benchmarks" / "README.md"]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


def check_the_arm(names):
    """The tuned gain is the lowest that keeps the limit, and the map is not empty."""
    assert names["design"]["feasible"] and names["design"]["precision"] == pytest.approx(0.03, rel=2e-3)
    assert np.isfinite(names["grid"]["peak_voltage"]).all() and (names["draws"]["status"] == "ok").all()


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name)
def test_python_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "example.py").write_text("\n".join(blocks(page, "python")), encoding="utf-8")
    names = runpy.run_path("example.py", run_name="__main__")
    if page.name == "own-plant.md":
        check_the_arm(names)


def test_study_examples_are_valid():
    studies = [tomllib.loads(text) for page in PAGES for text in blocks(page, "toml") if text.startswith("scenario")]
    assert len(studies) > 4 and not any(read_study(Source(study)).warnings for study in studies)


def test_the_arm_tutorial_is_the_shipped_file_and_is_short():
    code = (ROOT / "studies" / "arm.py").read_text(encoding="utf-8")
    assert blocks(ROOT / "docs" / "own-plant.md", "python")[0] == code
    assert len([line for line in code.splitlines() if line.strip()]) <= 50


@pytest.mark.parametrize(("page", "rig"), [("tutorial.md", "oven"), ("several.md", "two_links")])
def test_a_rigs_page_shows_the_shipped_files(page, rig):
    page, folder = ROOT / "docs" / page, ROOT / "studies" / rig
    assert blocks(page, "python")[-1] == (folder / f"{rig}.py").read_text(encoding="utf-8")
    shown = [text for text in blocks(page, "toml") if text.startswith("# studies/")]
    for text, file in zip(shown, sorted(folder.glob("*.toml")), strict=True):
        shipped = tomllib.loads(file.read_text(encoding="utf-8"))
        assert tomllib.loads(text) | {"title": shipped["title"]} == shipped


def test_every_public_name_exists_and_is_listed():
    listed = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    unlisted = [name for name in mfcjax.__all__ if getattr(mfcjax, name) is None or f"`{name}" not in listed]
    assert unlisted == ["use_fast_flags"] and mfcjax.use_fast_flags() is False  # it only keeps older programs running


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]
