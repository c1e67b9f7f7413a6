import uuid

import pytest

from lab import sandbox


@pytest.fixture
def name():
    return "t" + uuid.uuid4().hex[:8]


@pytest.fixture
def image(name):
    sandbox.run("rbd", "create", "--size=512M", name)
    return name


@pytest.hookimpl(hookwrapper=True)
def pytest_runtest_makereport(call):
    """The sandbox is gone by the time that anyone reads a failure, so its logs go in the report."""
    report = (yield).get_result()
    if report.failed and call.when != "teardown":
        for log in sorted(sandbox.STATE.glob("*/monitor*.log")) + sorted(
            sandbox.STATE.glob("*/driver.log")
        ):
            tail = log.read_text(errors="replace").splitlines()[-15:]
            report.sections.append((str(log), "\n".join(line[11:240] for line in tail)))
