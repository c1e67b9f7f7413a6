"""The crash of a host that has many services."""

import time

from .. import sandbox
from ..sandbox import HOSTS, run
from ..services import Services


def crash(host: str, names: list[str]) -> float:
    """Moves them to the host, and returns how long after its crash the last one is routed again."""
    for name in names:
        if sandbox.service(name)["primary"] != host:
            run("specreds", "switchover", name, "--to", host)
    serials = {name: sandbox.wait_for_state("healthy", name)["serial"] for name in names}
    time.sleep(2.5)  # Ceph's monitor may just have committed, and would hold a fence back.
    with sandbox.unplugged(host):
        began = time.time()
        time.sleep(len(names))  # Asking the monitor would take processor time from the recoveries.
        events = [sandbox.wait_for_event("failover", name, after=serials[name]) for name in names]
        sandbox.fault("crash", host)
    sandbox.fault("restart", host)
    sandbox.wait_until("the host to be empty", lambda: not sandbox.instances(host))
    return float(max(event["time_unix_ms"] + event["total_ms"] for event in events) / 1000 - began)


def crashes(count: int) -> tuple[float, float]:
    """For one SQLite service with the default probe, and for that many."""
    host = next(one for one in HOSTS if one != sandbox.settle()["primary"])
    prefix = f"many{int(time.time())}"
    times = []
    for names in ([f"{prefix}-alone"], [f"{prefix}-{number}" for number in range(count)]):
        with Services() as services:
            for name in names:
                default_probe = {'\ninterval = "2s"\ntimeout = "60s"': ""}
                services.add(name, "sqlite", "local", changes=default_probe, size="128M")
            services.start()
            times.append(crash(host, names))
    return times[0], times[1]
