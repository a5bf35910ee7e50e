"""With FASTIGAPW_REQUIRE_EXTRAS=1 a skip is a failure, so that a missing extra cannot pass unnoticed."""

import os

import pytest


def fail_if_skipped(report):
    required = os.environ.get("FASTIGAPW_REQUIRE_EXTRAS", "") not in ("", "0")
    if required and report.skipped and not hasattr(report, "wasxfail"):
        report.outcome = "failed"
        report.longrepr = f"FASTIGAPW_REQUIRE_EXTRAS forbids skipping. {report.longrepr[-1]}"
    return report


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_runtest_makereport():
    return fail_if_skipped((yield))


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_make_collect_report():
    return fail_if_skipped((yield))
