"""The two promises, against the releases themselves. It needs git and some minutes, so pytest leaves it out.

python tests/project/releases.py [COMMIT …]

Each release's examples and study files run on today's code. Then the release stores results, which today's opens.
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
STORED = ("peaking_map", "monte_carlo", "sensitivity", "tune_gains", "theorems", "set_point")  # one of each kind


def python(*arguments, code, folder):
    """In a fresh process, with the mfcjax that lies in `code`."""
    env = os.environ | {"PYTHONPATH": str(code), "PYTHONSAFEPATH": "1"}
    done = subprocess.run([sys.executable, *arguments], cwd=folder, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


def run_manual(release):
    pages = [release / "README.md", *sorted((release / "docs").glob("*.md"))]
    examples = [code for page in pages if (code := "\n".join(blocks(page, "python")))]
    for code in examples:
        (release / "example.py").write_text(code, encoding="utf-8")
        python("example.py", code=ROOT, folder=release)
    written = [tomllib.loads(text) for page in pages for text in blocks(page, "toml") if text.startswith("scenario")]
    studies = [*written, *sorted((release / "studies").glob("*.toml"))]
    for study in studies:
        assert mfcjax.findings(mfcjax.run(study))["status"]["ok"], study
    print(f"  the examples of {len(examples)} pages and {len(studies)} study files run", flush=True)


def open_results(release):
    for name in STORED:
        python("-m", "mfcjax", "run", f"studies/{name}.toml", code=release, folder=release)
        folder = release / "outputs" / name
        for path, stored in xr.open_groups(folder / "results.nc", engine="h5netcdf").items():
            found = mfcjax.load(folder, path.strip("/") or None)
            assert found.variables.keys() >= stored.variables.keys() and found.attrs.keys() >= stored.attrs.keys()
            for variable in stored.data_vars.keys() - {"status"}:  # that is stored as a number, and given as a word
                xr.testing.assert_equal(found[variable], stored[variable])
            stored.close()
        mfcjax.report(folder)
    print(f"  the results of {len(STORED)} studies open whole, and get their report", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", mfcjax.StudyWarning)
    for commit in sys.argv[1:] or RELEASES:
        print(commit, flush=True)
        with tempfile.TemporaryDirectory() as folder:
            archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
            with tarfile.open(fileobj=io.BytesIO(archive)) as files:
                files.extractall(folder, filter="data")
            run_manual(Path(folder))
            open_results(Path(folder))
