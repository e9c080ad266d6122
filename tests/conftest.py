"""Fixtures for the system and VM tests. tools/harness/__init__.py shows their use."""

import pytest

pytest.register_assert_rewrite("harness")

from harness import Lab  # noqa: E402

LAB = pytest.StashKey[Lab]()


@pytest.fixture(autouse=True)
def lab(request, monkeypatch):
    """Every test has a lab, so whatever it starts, by any means, ends with it."""
    with Lab() as lab:
        lab.audit_guests()
        for name, value in lab.variables.items():
            monkeypatch.setenv(name, value)
        request.node.stash[LAB] = lab
        yield lab


@pytest.fixture
def blade(lab):
    """A shared-memory blade of 1 GiB."""
    return lab.blade()


@pytest.fixture
def host(lab):
    """A host with 16 MiB of local memory and an embedded blade."""
    return lab.host(local="16M")


@pytest.hookimpl(hookwrapper=True)
def pytest_runtest_makereport(item):
    report = (yield).get_result()
    if report.failed and report.when != "teardown" and LAB in item.stash:
        report.sections.extend(item.stash[LAB].logs())
