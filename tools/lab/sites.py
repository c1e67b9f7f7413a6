"""The sandbox's two sites."""

import time
from typing import Callable, NamedTuple, Optional

from . import sandbox
from .clients import ERRORS, Client, connect
from .sandbox import HOSTS, MONITORS, STATE, Failure, Json, run


class Site(NamedTuple):
    target: str
    hosts: tuple[str, ...]
    monitors: tuple[str, ...]
    storage: str
    ceph_conf: str


SITES = {
    "first": Site("site1", HOSTS, MONITORS, "storage", "ceph.conf"),
    "second": Site("site2", ("host4", "host5"), ("monitor3", "monitor4"), "storage2", "ceph2.conf"),
}


def exist() -> bool:
    return (STATE / "ceph2.conf").exists()


def other(site: str) -> str:
    return "second" if site == "first" else "first"


def wait_for_replica(state: str, *options: object) -> Json:
    def reached() -> Optional[Json]:
        now = sandbox.service(*options)
        return now if now["replication"] and now["replication"]["state"] == state else None

    try:
        return sandbox.wait_until(f"the replica to be {state}", reached, 240)
    except Failure as failure:
        raise Failure(f"{failure}: {sandbox.status(*options)}") from None


def is_protected(service: Json) -> bool:
    return bool(
        service["state"] == "healthy" and service["replication"] and not service["problems"]
    )


def settle(*options: object) -> Json:
    """Waits until either site could take over from the other."""

    def ready() -> Optional[Json]:
        now = sandbox.status(*options)
        first: Json = now["services"][0]
        leaders = all(site["leader"] for site in now["sites"])
        hosts = all(host["up"] for host in sandbox.status()["hosts"])
        return first if leaders and hosts and is_protected(first) else None

    try:
        return sandbox.wait_until("both sites to be ready", ready, 240)
    except Failure as failure:
        raise Failure(f"{failure}: {sandbox.status(*options)}") from None


def fail_over(name: str, connector: Callable[[], Client] = connect) -> tuple[float, float]:
    """Promotes the standby site. Returns the seconds until it had acknowledged a write, and how
    many of them were the application's own recovery."""
    began = time.monotonic()
    run("specreds", "failover", name, "--to-site")

    def written() -> bool:
        try:
            connector().put("first", 1)
            return True
        except ERRORS:
            return False

    sandbox.wait_until("a write at the other site", written)
    seconds = time.monotonic() - began
    starts = [event for event in sandbox.history(name) if event["kind"] == "start"]
    return seconds, starts[-1]["recovery_ms"] / 1000
