"""The campaign's faults. Each is a context: it breaks something, and mends it on leaving."""

import os
import random
import re
import shutil
import signal
import uuid
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import Callable, Iterator

from . import sandbox
from .sandbox import HOSTS, MONITORS, STATE
from .sites import SITES

Fault = AbstractContextManager[None]


@contextmanager
def node_fault(verb: str, node: str) -> Iterator[None]:
    sandbox.fault(verb, node)
    yield
    sandbox.fault({"crash": "restart", "freeze": "thaw", "cut": "heal"}[verb], node)


@contextmanager
def partitioned(node: str, peers: tuple[str, ...], directions: tuple[str, ...]) -> Iterator[None]:
    for peer in peers:
        sandbox.partition(node, peer, directions)
    yield
    sandbox.reconnect(node)


@contextmanager
def killed(node: str, log: str, *start_of_command: str) -> Iterator[None]:
    pattern = "^" + " ".join(start_of_command)
    pids = sandbox.pids(node, pattern)
    command = Path(f"/proc/{pids[0]}/cmdline").read_text().split("\0")[:-1]
    for pid in pids:
        os.kill(pid, signal.SIGKILL)
    yield
    sandbox.wait_until(f"the end of {command}", lambda: not sandbox.pids(node, pattern))
    sandbox.spawn(node, log, *command)


@contextmanager
def site_destroyed() -> Iterator[None]:
    """The active site loses its Ceph for good, and comes back with an empty one."""
    site = SITES[sandbox.service()["site"]]
    with node_fault("crash", site.target):
        yield
        for disk in (STATE / site.storage).iterdir():
            if re.fullmatch(r"mon|osd\d", disk.name):
                shutil.rmtree(disk)
        conf = STATE / site.ceph_conf
        conf.write_text(re.sub(r"fsid = .*", f"fsid = {uuid.uuid4()}", conf.read_text()))


def _directions(dice: random.Random) -> tuple[str, ...]:
    return dice.choice([("input", "output"), ("input",), ("output",)])


def _other_host(dice: random.Random, primary: str) -> str:
    # The lowest is the one that a backup is most likely to be on.
    others = [host for host in HOSTS if host != primary]
    return dice.choice([others[0], *others])


def _leader() -> str:
    return str(sandbox.status()["leader"] or MONITORS[0])


def _second_leader() -> str:
    return str(sandbox.status()["sites"][1]["leader"] or "monitor3")


def _ceph_daemon(kind: str, name: str) -> Fault:
    return killed("storage", "daemons", f"ceph-{kind}", "--foreground", "--id", name)


Maker = Callable[[random.Random, str], Fault]

#: One of these hits the primary's host in every round. The numbers are weights.
OF_THE_PRIMARY: dict[str, tuple[int, Maker]] = {
    "crash": (4, lambda dice, host: node_fault("crash", host)),
    "freeze": (5, lambda dice, host: node_fault("freeze", host)),
    "cut": (3, lambda dice, host: node_fault("cut", host)),
    "partition from Ceph": (
        1,
        lambda dice, host: partitioned(host, ("storage",), _directions(dice)),
    ),
    "partition from the monitors": (
        5,
        lambda dice, host: partitioned(host, MONITORS, _directions(dice)),
    ),
    "partition from Ceph and the monitors": (
        2,
        lambda dice, host: partitioned(host, ("storage", *MONITORS), _directions(dice)),
    ),
    "partition from clients and the monitors": (
        2,
        lambda dice, host: partitioned(host, ("control", *MONITORS), _directions(dice)),
    ),
}

#: These overlap it in some rounds.
MEANWHILE: dict[str, Maker] = {
    "crash of another host": lambda dice, host: node_fault("crash", _other_host(dice, host)),
    "monitor kill": lambda dice, host: node_fault("crash", _leader()),
    "monitor pause": lambda dice, host: node_fault("freeze", _leader()),
    "driver kill": lambda dice, host: killed(
        _other_host(dice, host), "driver", "specreds", "volume-driver", "--id", "specreds"
    ),
    "OSD restart": lambda dice, host: _ceph_daemon("osd", dice.choice("012")),
    "Ceph monitor restart": lambda dice, host: _ceph_daemon("mon", "a"),
    "full pool": lambda dice, host: sandbox.full_pool(),
}

#: And these, if there is a second site.
MEANWHILE_WITH_SITES: dict[str, Maker] = {
    "cut between the sites": lambda dice, host: node_fault("cut", "link"),
    "monitor kill at the second site": lambda dice, host: node_fault("crash", _second_leader()),
    "OSD restart at the second site": lambda dice, host: killed("storage2", "daemons", "ceph-osd"),
}

#: The standby site is promoted during one of these. After the last three, the other lives on.
DISASTERS: dict[str, Callable[[], Fault]] = {
    "crash of the site": lambda: node_fault("crash", "site"),
    "destruction of the site": site_destroyed,
    "cut of the site": lambda: node_fault("cut", "site"),
    "cut between the sites": lambda: node_fault("cut", "link"),
    "promotion with nothing wrong": nullcontext,
}
