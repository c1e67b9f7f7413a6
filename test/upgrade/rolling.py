"""Replacing the sandbox's class, drivers and monitors, one daemon at a time."""

import json
import os
import shutil
import signal
from pathlib import Path

from lab import sandbox
from lab.sandbox import MONITORS, STATE, attempt, run, wait_until

#: The sandbox was started from the earlier release.
OLD = sandbox.BUILD.resolve()
NEW = Path(os.environ["SPECREDS_NEW_BUILD_DIR"]).resolve()
DRIVER, MONITOR = "^specreds volume-driver", "^specreds monitor"


def build_of(pid):
    return Path(os.readlink(f"/proc/{pid}/exe")).parents[1]


def builds_on(node, pattern):
    return {build_of(pid) for pid in sandbox.pids(node, pattern)}


def restart(node, log, pattern, *prefix):
    """Starts the daemon again with the same arguments, after the words of `prefix`."""
    [pid] = sandbox.pids(node, pattern)
    command = Path(f"/proc/{pid}/cmdline").read_text().split("\0")[:-1]
    os.kill(pid, signal.SIGTERM)
    wait_until(f"the end of {command}", lambda: not Path(f"/proc/{pid}").exists())
    sandbox.spawn(node, log, *prefix, *command)
    return wait_until(f"the start of {command}", lambda: sandbox.pids(node, pattern))[0]


def from_build(build):
    return "env", f"PATH={build}/bin:{os.environ['PATH']}", f"LD_LIBRARY_PATH={build}/lib"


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
    preload = f"LD_PRELOAD={NEW}/test/libhold_fold.so"
    pid = restart(host, "driver", DRIVER, *from_build(build), preload)
    assert build_of(pid) == build
    inspect = ("docker", "volume", "inspect", "specreds.status")
    wait_until(f"the driver on {host}", lambda: attempt(*inspect, on=host).returncode == 0)
    wait_until("the monitor to see it", lambda: all(h["up"] for h in sandbox.status()["hosts"]))


def roll_monitor(monitor, build):
    """If it was the leader, the other one is afterwards."""
    [other] = set(MONITORS) - {monitor}
    [pid] = sandbox.pids(monitor, MONITOR)
    os.kill(pid, signal.SIGTERM)
    wait_until(f"{other} to lead", lambda: sandbox.status()["leader"] == other)
    wait_until(f"the end of {monitor}", lambda: not Path(f"/proc/{pid}").exists())
    sandbox.spawn(monitor, "monitor", *from_build(build), "specreds", "monitor", "--name", monitor)
    wait_until(f"the start of {monitor}", lambda: builds_on(monitor, MONITOR) == {build})


def leaders_build():
    [build] = builds_on(sandbox.status()["leader"], MONITOR)
    return build
