"""A pytest plugin. Where `CI` is set, all that the tests need has been installed, so a skip counts as a failure."""

import os

import pytest

NOT_INSTALLED_BY_CI = "../shared"
"""The public data sets lie there. A skip whose reason names that folder stays a skip."""


def _failed_if_skipped(report):
    if os.environ.get("CI") and report.skipped and not hasattr(report, "wasxfail"):
        _, _, reason = report.longrepr
        if NOT_INSTALLED_BY_CI not in reason:
            report.outcome, report.longrepr = "failed", f"{reason}. No test may skip in CI: install it in .ci/run."
    return report


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_runtest_makereport():
    return _failed_if_skipped((yield))


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_make_collect_report():
    return _failed_if_skipped((yield))
