"""The campaign's faults. Each is a context: it breaks something, and mends it on leaving."""

import os
import random
import re
import shutil
import signal
import time
import uuid
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Callable, Iterator, NamedTuple

from . import link, sandbox
from .processes import frozen
from .sandbox import HOSTS, MONITORS, STATE
from .services import CONFIG, reload_monitors
from .sites import SITES

Fault = AbstractContextManager[None]
PROBE_SETTINGS = re.compile(r"(?<=\[service\.probe\]\n)(?:.+\n)+")


@contextmanager
def node_fault(verb: str, node: str) -> Iterator[None]:
    sandbox.fault(verb, node)
    yield
    sandbox.fault({"crash": "restart", "freeze": "thaw", "cut": "heal"}[verb], node)


@contextmanager
def partitioned(node: str, peers: tuple[str, ...], directions: tuple[str, ...]) -> Iterator[None]:
    for peer in peers:
        sandbox.partition(node, peer, directions)
    try:
        yield
    finally:
        sandbox.reconnect(node)


@contextmanager
def killed(
    node: str,
    log: str,
    *start_of_command: str,
    ending: int = signal.SIGKILL,
    env: tuple[str, ...] = (),
) -> Iterator[None]:
    pattern = "^" + " ".join(start_of_command)
    pids = sandbox.pids(node, pattern)
    command = Path(f"/proc/{pids[0]}/cmdline").read_text().split("\0")[:-1]
    for pid in pids:
        os.kill(pid, ending)
    yield
    sandbox.wait_until(f"the end of {command}", lambda: not sandbox.pids(node, pattern))
    sandbox.spawn(node, log, "env", *env, *command)


def haproxy_killed() -> Fault:
    """It comes back knowing nothing of the primary."""
    return killed("control", "haproxy", "haproxy", "-f", str(STATE / "haproxy.cfg"))


def hand_over() -> None:
    """Restarts the leader cleanly, as an operator would, and waits for another to lead."""
    leader = _leader()
    with killed(leader, "monitor", "specreds", "monitor", ending=signal.SIGTERM):
        sandbox.wait_until(
            "another leader", lambda: sandbox.status()["leader"] not in (None, leader)
        )


@contextmanager
def application_killed(host: str) -> Iterator[None]:
    """As by the kernel when memory runs out: Docker is not asked. There is nothing to mend."""
    service = sandbox.service()
    container = f"specreds-{service['name']}-{service['serial']}"
    pid = int(sandbox.run("docker", "inspect", "--format={{.State.Pid}}", container, on=host))
    if pid == 0:
        raise sandbox.Failure(f"{container} is healthy, but it is not running")
    sandbox.run("kill", "-KILL", pid, on=host)
    yield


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


@contextmanager
def probe_replaced(settings: str) -> Iterator[None]:
    original = CONFIG.read_text()
    CONFIG.write_text(PROBE_SETTINGS.sub(settings + "\n", original))
    sandbox.run("specreds", "check-config")
    reload_monitors()
    yield
    CONFIG.write_text(original)
    reload_monitors()


def disk_frozen(service: sandbox.Json) -> Fault:
    """The server of its primary's disk does not run meanwhile."""
    host, volume = service["primary"], f"specreds-{service['name']}-{service['serial']}"
    records = (STATE / host / "run/specreds/devices").glob("*.json")
    [record] = [one for one in records if f'"{volume}"' in one.read_text()]
    [pid] = sandbox.pids(host, f"serve-device {record.stem}$")
    return frozen(pid)


@contextmanager
def late_writes(host: str) -> Iterator[None]:
    """The host seems dead while a backup starts early, and serves again before it is fenced."""
    [probe] = PROBE_SETTINGS.findall(CONFIG.read_text())
    patient = re.sub(r"(?m)^(connect_)?timeout.*\n", "", probe)
    with probe_replaced(patient + 'timeout = "7s"\nconnect_timeout = "7s"'):
        with disk_frozen(sandbox.settle()):
            for monitor in MONITORS:
                sandbox.partition(host, monitor)
            time.sleep(3)  # These two are the fault's lengths.
        time.sleep(1)
        with node_fault("cut", host):
            yield
        sandbox.reconnect(host)


def skip_checks_of_guesses() -> None:
    """A deliberate fault: to the drivers' servers, all bytes have one fingerprint."""
    preload = f"LD_PRELOAD={sandbox.BUILD}/test/libfaults.so"
    for host in HOSTS:
        with killed(host, "driver", "specreds", "volume-driver", env=(preload, "FAULT_NO_HASH=1")):
            pass


def some_directions(dice: random.Random) -> tuple[str, ...]:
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


class Harmful(NamedTuple):
    weight: int
    make: Maker
    #: How often it is mended as soon as a backup is under way.
    share_of_brief: float = 0.9


def _partition(*peers: str) -> Maker:
    return lambda dice, host: partitioned(host, peers, some_directions(dice))


#: One of these hits the primary in most rounds. Those that are noticed soonest weigh most.
OF_THE_PRIMARY = {
    "crash": Harmful(3, lambda dice, host: node_fault("crash", host), 0),
    "application kill": Harmful(1, lambda dice, host: application_killed(host), 0),
    "freeze": Harmful(12, lambda dice, host: node_fault("freeze", host)),
    "cut": Harmful(12, lambda dice, host: node_fault("cut", host)),
    "late writes": Harmful(1, lambda dice, host: late_writes(host), 0),
    "partition from Ceph": Harmful(1, _partition("storage"), 0.5),
    "partition from Ceph and the monitors": Harmful(2, _partition("storage", *MONITORS), 0.5),
    "partition from clients and the monitors": Harmful(4, _partition("control", *MONITORS), 0.75),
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
    "HAProxy restart": lambda dice, host: haproxy_killed(),
}

#: And these, if there is a second site.
MEANWHILE_WITH_SITES: dict[str, Maker] = {
    "cut between the sites": lambda dice, host: node_fault("cut", "link"),
    "one-way cut between the sites": lambda dice, host: link.one_way_cut(dice.choice(list(SITES))),
    "thin link": lambda dice, host: link.thin_link(dice.choice([1, 4, 16])),
    "monitor kill at the second site": lambda dice, host: node_fault("crash", _second_leader()),
    "OSD restart at the second site": lambda dice, host: killed("storage2", "daemons", "ceph-osd"),
}
