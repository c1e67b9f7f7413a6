"""Replacing the sandbox's drivers and monitors with those of another build, one at a time."""

import os
import signal
from pathlib import Path

from . import sandbox
from .sandbox import HOSTS, MONITORS, Failure, attempt, wait_until

DRIVER, MONITOR = "^specreds volume-driver", "^specreds monitor"


def build_of(pid: int) -> Path:
    return Path(os.readlink(f"/proc/{pid}/exe")).parents[1]


def builds_on(node: str, pattern: str) -> set[Path]:
    return {build_of(pid) for pid in sandbox.pids(node, pattern)}


def restart(node: str, log: str, pattern: str, *prefix: str) -> int:
    """Starts the daemon again with the same arguments, after the words of `prefix`."""
    [pid] = sandbox.pids(node, pattern)
    command = Path(f"/proc/{pid}/cmdline").read_text().split("\0")[:-1]
    os.kill(pid, signal.SIGTERM)
    wait_until(f"the end of {command}", lambda: not Path(f"/proc/{pid}").exists())
    sandbox.spawn(node, log, *prefix, *command)
    return wait_until(f"the start of {command}", lambda: sandbox.pids(node, pattern))[0]


def from_build(build: Path) -> tuple[str, ...]:
    return "env", f"PATH={build}/bin:{os.environ['PATH']}", f"LD_LIBRARY_PATH={build}/lib"


def replace_driver(host: str, build: Path, *variables: str) -> None:
    pid = restart(host, "driver", DRIVER, *from_build(build), *variables)
    if build_of(pid) != build:
        raise Failure(f"the driver on {host} is not from {build}")
    inspect = ("docker", "volume", "inspect", "specreds.status")
    wait_until(f"the driver on {host}", lambda: attempt(*inspect, on=host).returncode == 0)
    wait_until("the monitor to see it", lambda: all(h["up"] for h in sandbox.status()["hosts"]))


def roll_monitor(monitor: str, build: Path) -> None:
    """If it was the leader, the other one is afterwards."""
    [other] = set(MONITORS) - {monitor}
    [pid] = sandbox.pids(monitor, MONITOR)
    os.kill(pid, signal.SIGTERM)
    wait_until(f"{other} to lead", lambda: bool(sandbox.status()["leader"] == other))
    wait_until(f"the end of {monitor}", lambda: not Path(f"/proc/{pid}").exists())
    sandbox.spawn(monitor, "monitor", *from_build(build), "specreds", "monitor", "--name", monitor)
    wait_until(f"the start of {monitor}", lambda: builds_on(monitor, MONITOR) == {build})


def run_from(build: Path) -> None:
    """Afterwards every driver and monitor is from that build, and so is the primary's disk."""
    for host in HOSTS:
        if builds_on(host, DRIVER) != {build}:
            replace_driver(host, build)
    for monitor in MONITORS:
        if builds_on(monitor, MONITOR) != {build}:
            roll_monitor(monitor, build)
    if builds_on(sandbox.settle()["primary"], "specreds serve-device") != {build}:
        sandbox.run("specreds", "switchover")
        sandbox.settle()
