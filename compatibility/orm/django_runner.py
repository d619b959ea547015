"""Records Django's suite, from inside its test runner."""

import re
import time
from types import TracebackType
from unittest import TestCase, TestSuite, TextTestResult

from django.test.runner import DiscoverRunner

from . import recorder

Raised = tuple[type[BaseException], BaseException, TracebackType] | tuple[None, None, None]


class Result(TextTestResult):
    started = 0.0

    def record(self, test: TestCase, outcome: str, error: BaseException | None = None) -> None:
        # What befalls the setup of a class or a module befalls each of its tests.
        if setup := re.fullmatch(r"setUp\w+ \((.*)\)", test.id()):
            for name in recorder.journal().read("plan")[-1]["tests"]:
                if name.startswith(f"{setup[1]}."):
                    recorder.record(name, outcome, 0, error)
        else:
            recorder.record(test.id(), outcome, time.monotonic() - self.started, error)

    def startTest(self, test: TestCase) -> None:
        self.started = time.monotonic()
        super().startTest(test)

    def addSuccess(self, test: TestCase) -> None:
        self.record(test, "passed")

    def addSkip(self, test: TestCase, reason: str) -> None:
        # A skipped subtest stands for its test.
        self.record(getattr(test, "test_case", test), "skipped")

    def addExpectedFailure(self, test: TestCase, err: Raised) -> None:
        self.record(test, "skipped")

    def addUnexpectedSuccess(self, test: TestCase) -> None:
        self.record(test, "failed", AssertionError("unexpected success"))

    def addError(self, test: TestCase, err: Raised) -> None:
        self.record(test, "failed", err[1])

    def addFailure(self, test: TestCase, err: Raised) -> None:
        self.record(test, "failed", err[1])

    def addSubTest(self, test: TestCase, subtest: TestCase, err: Raised | None) -> None:
        if err is not None:
            self.record(test, "failed", err[1])


class Runner(DiscoverRunner):  # type: ignore[misc]
    def build_suite(self, labels: list[str]) -> TestSuite:
        tests = list(super().build_suite(labels))
        done = recorder.plan([test.id() for test in tests])
        return TestSuite(test for test in tests if test.id() not in done)

    def get_resultclass(self) -> type[Result]:
        return Result

    def run_suite(self, suite: TestSuite) -> object:
        recorder.journal().write("ready")
        return super().run_suite(suite)
