"""Records SQLAlchemy's suite, from inside pytest."""

import re
from collections.abc import Generator

import pytest

from . import recorder


def name(item: pytest.Item) -> str:
    """Class and test, without the server's version that SQLAlchemy puts in."""
    return re.sub(r"_postgresql\+\w+", "", item.nodeid.partition("::")[2])


@pytest.hookimpl(wrapper=True)
def pytest_collection_modifyitems(items: list[pytest.Item]) -> Generator[None, None, None]:
    yield
    done = recorder.plan([name(item) for item in items])
    items[:] = [item for item in items if name(item) not in done]
    recorder.journal().write("ready")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(
    item: pytest.Item, call: pytest.CallInfo[None]
) -> Generator[None, pytest.TestReport, pytest.TestReport]:
    report = yield
    if call.when == "call" or not report.passed:
        error = call.excinfo.value if report.failed and call.excinfo else None
        recorder.record(name(item), report.outcome, call.duration, error)
    return report
