"""What test_install.py runs in a sandbox that has only the installed files."""

import os

from examples.test_example import test_a_crash_under_load_loses_nothing  # noqa: F401
from lab.sandbox import BUILD, pids, run


def test_the_installed_files_are_the_ones_in_use(image):
    [driver] = pids("host3", "^specreds volume-driver")
    assert os.readlink(f"/proc/{driver}/exe") == str(BUILD / "bin/specreds")
    for program in os.environ.get("CONSUMERS", "").split():
        run(program, image)
