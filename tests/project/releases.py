"""What worked in a release works today. This needs git and a quarter of an hour, so pytest leaves it out.

python tests/project/releases.py [COMMIT …]

Each release stores results, which today's code opens. Then its examples and study files run on today's code.
"""

import io
import os
import re
import subprocess
import sys
import tarfile
import tempfile
import tomllib
import warnings
from pathlib import Path

import xarray as xr

import mfcjax

ROOT = Path(__file__).parents[2]
RELEASES = ("5f0b846", "2c9d85b", "2e28237")
STORED = ("peaking_map", "monte_carlo", "sensitivity", "tune_gains", "theorems", "set_point", "oven_fit", "oven_tuning")
"""One study of each kind. The first two releases have no oven."""


def python(*arguments, code, folder):
    """In a fresh process, with the mfcjax that lies in `code`."""
    env = os.environ | {"PYTHONPATH": str(code), "PYTHONSAFEPATH": "1"}
    done = subprocess.run([sys.executable, *arguments], cwd=folder, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


def pages(release):
    return [release / "README.md", *sorted((release / "docs").glob("*.md"))]


def study_files(release):
    """In this order, the oven's fit comes before the tuning that takes its results."""
    return sorted((release / "studies").rglob("*.toml"))


def run_examples(release):
    examples = [code for page in pages(release) if (code := "\n".join(blocks(page, "python")))]
    assert examples
    for code in examples:
        (release / "example.py").write_text(code, encoding="utf-8")
        python("example.py", code=ROOT, folder=release)
    print(f"  the examples of {len(examples)} pages run", flush=True)


def run_studies(release):
    texts = [text for page in pages(release) for text in blocks(page, "toml") if text.startswith("scenario")]
    files = study_files(release)
    assert texts and files
    for study in [*map(tomllib.loads, texts), *files]:
        found = mfcjax.findings(mfcjax.run(study))
        assert found["status"]["ok"] and found.get("trusted", True), study
    print(f"  {len(texts)} studies from the manual and {len(files)} study files run", flush=True)


def store_results(release):
    python("-c", f"import mfcjax; assert mfcjax.__file__.startswith({str(release)!r})", code=release, folder=release)
    for study in study_files(release):
        if study.stem in STORED:
            python("-m", "mfcjax", "run", study, code=release, folder=release)


def open_results(release):
    folders = sorted(path.parent for path in (release / "outputs").glob("*/results.nc"))
    assert folders
    for folder in folders:
        for path, stored in xr.open_groups(folder / "results.nc", engine="h5netcdf").items():
            found = mfcjax.load(folder, path.strip("/") or None)
            assert found.variables.keys() >= stored.variables.keys() and found.attrs.keys() >= stored.attrs.keys()
            for variable in stored.data_vars.keys() - {"status"}:  # that is stored as a number, and given as a word
                xr.testing.assert_equal(found[variable], stored[variable])
            stored.close()
        mfcjax.report(folder)
        if folder.name == "oven_tuning":
            assert mfcjax.export(folder, out=folder / "export").verdict == "passed"
    print(f"  the results of {len(folders)} studies open whole, and get their report", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", mfcjax.StudyWarning)
    for commit in sys.argv[1:] or RELEASES:
        print(commit, flush=True)
        with tempfile.TemporaryDirectory() as folder:
            archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
            with tarfile.open(fileobj=io.BytesIO(archive)) as files:
                files.extractall(folder, filter="data")
            for step in (store_results, open_results, run_examples, run_studies):
                step(Path(folder))
