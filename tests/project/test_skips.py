"""In CI, a missing tool cannot hide a test."""

import os
import subprocess
import sys

import pytest
from conftest import ROOT

SKIPPING = """
import pytest

@pytest.mark.skipif(True, reason="gcc is not installed")
def test_by_a_mark(): pass

def test_by_a_call(): pytest.skip("there is no chromium on PATH")

def test_without_data(): pytest.skip("the cycles are not in ../shared/cycles")
"""


def test_the_suite_has_the_plugin(pytestconfig):
    assert pytestconfig.pluginmanager.has_plugin("skips")


@pytest.mark.parametrize(("ci", "outcome"), [("", "4 skipped in"), ("true", "1 failed, 1 skipped, 2 errors in")])
def test_a_skip_fails_in_ci_unless_it_is_for_want_of_data(ci, outcome, tmp_path):
    (tmp_path / "test_some.py").write_text(SKIPPING)
    (tmp_path / "test_all.py").write_text("import pytest\npytest.importorskip('no_such_package')")
    command = [sys.executable, "-m", "pytest", "-q", "-p", "skips", "--continue-on-collection-errors"]
    env = os.environ | {"CI": ci, "PYTHONPATH": str(ROOT / "tests" / "support"), "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    done = subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True)
    assert done.stdout.splitlines()[-1].startswith(outcome)
