"""Replacing the sandbox's class and drivers, one daemon at a time."""

import json
import os
import shutil
from pathlib import Path

from lab import sandbox
from lab.builds import MONITOR, builds_on, replace_driver, restart
from lab.sandbox import STATE, run, wait_until

#: The sandbox was started from the earlier release.
OLD = sandbox.BUILD.resolve()
NEW = Path(os.environ["SPECREDS_NEW_BUILD_DIR"]).resolve()


def roll_osd(number, build):
    def started():
        osd = json.loads(run("ceph", "osd", "dump", "--format=json"))["osds"][number]
        return osd["up"] and osd["up_from"]

    # A new file, as a package makes: the OSDs that have not restarted keep the one that they mapped.
    library = STATE / "storage/classes/libcls_specreds.so"
    library.unlink()
    shutil.copy(build / "lib/libcls_specreds.so", library)
    before = started()
    pid = restart("storage", "daemons", f"^ceph-osd --foreground --id {number}")
    wait_until(f"osd.{number} to be up", lambda: started() > before)
    wait_until(
        f"osd.{number} to have the class",
        lambda: f"{library}\n" in Path(f"/proc/{pid}/maps").read_text(),
    )


def roll_driver(host, build):
    replace_driver(host, build, f"LD_PRELOAD={NEW}/test/libhold_fold.so")


def leaders_build():
    [build] = builds_on(sandbox.status()["leader"], MONITOR)
    return build
