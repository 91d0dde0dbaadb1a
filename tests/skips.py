"""With TPS_STRICT_SKIPS=1, as in CI, a test may skip only for want of something that really is not there."""

import os
import re
import shutil

import pytest

from benchmarks.reference_data import REFERENCE_DATA


def is_excused(reason):
    if data := re.search(r"the reference data ([^/ ]+)", reason):
        return not (REFERENCE_DATA / data[1]).exists()  # so a wrong path within it is a failure
    if program := re.search(r"(\S+) is not installed", reason):
        return not shutil.which(program[1].lower())
    return "no GPU" in reason


def _judged(report):
    if os.environ.get("TPS_STRICT_SKIPS") == "1" and report.skipped and not hasattr(report, "wasxfail"):
        reason = report.longrepr[2]
        if not is_excused(reason):
            report.outcome, report.longrepr = "failed", f"It may not skip here. {reason}"
    return report


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_runtest_makereport():
    return _judged((yield))


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_make_collect_report():
    return _judged((yield))
