"""The link between the sandbox's sites, which no client or operator crosses; and that to Ceph."""

import socket
import statistics
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path
from typing import Iterator, NamedTuple

from .sandbox import ADDRESS, Failure, run, wait_until

#: A direction is named after the site that its packets go to. They enter the link at this device.
ENTRANCE = {"second": "wan1", "first": "wan2"}
QUEUE_MS = 100
HEADER_BYTES = 66  # Ethernet, IP, and TCP with timestamps.


@contextmanager
def thin_link(megabits: float) -> Iterator[None]:
    """Each direction carries that much a second, headers included, and drops what overflows."""
    burst = max(4096, int(megabits * 125 * 5))  # 5 ms, since the timer is late on a busy machine.
    bucket = f"tbf rate {int(megabits * 1000)}kbit burst {burst} latency {QUEUE_MS}ms"
    for device in ENTRANCE.values():
        run("tc", "qdisc", "replace", "dev", device, "root", *bucket.split())
    try:
        yield
    finally:
        for device in ENTRANCE.values():
            run("tc", "qdisc", "delete", "dev", device, "root")


@contextmanager
def one_way_cut(direction: str) -> Iterator[None]:
    """Nothing reaches the site of that name. ARP does, or the other direction would fail too."""
    table = f"table bridge to_{direction}"
    rule = f"oifname {ENTRANCE[direction]} ether type ip drop"
    run("nft", f"{table} {{ chain cut {{ type filter hook forward priority 0; {rule}; }}; }}")
    try:
        yield
    finally:
        run("nft", f"delete {table}")


class Traffic(NamedTuple):
    wire_bytes: int
    payload_bytes: int


class Meter:
    """Counts what has gone to a site since it was made. Reading it is cheap."""

    def __init__(self, direction: str = "second") -> None:
        self._device = ENTRANCE[direction]
        self._start = self._totals()

    def _totals(self) -> tuple[int, int]:
        lines = Path("/proc/self/net/dev").read_text().splitlines()[2:]
        devices = {name.strip(): row.split() for name, row in (line.split(":") for line in lines)}
        sent_bytes, sent_packets = devices[self._device][8:10]
        return int(sent_bytes), int(sent_packets)

    def read(self) -> Traffic:
        wire, packets = (now - then for now, then in zip(self._totals(), self._start))
        return Traffic(wire, wire - packets * HEADER_BYTES)


@contextmanager
def distant_ceph(round_trip_ms: int) -> Iterator[None]:
    """Everyone reaches the first site's Ceph through a delay. Its OSDs stay near each other."""
    if round_trip_ms == 0:
        yield
        return
    script = """link add far type bridge
        tuntap add near1 mode tap
        tuntap add far1 mode tap
        link set near1 master switch txqueuelen 20000 up
        link set far1 master far txqueuelen 20000 up
        link set far up"""
    run("ip", "-batch", "-", stdin=script + "\n")
    Path("/run/near1").write_text("tap://near1\n")
    # wirefilter counts whole milliseconds, so one direction has all of the delay.
    command = ["wirefilter", "-v", "/run/near1:tap://far1", "-d", f"LR{round_trip_ms}"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL) as wire:
        try:
            wait_until("the delay", lambda: "NO-CARRIER" not in run("ip", "link", "show", "far1"))
            run("ip", "link", "set", "storage", "master", "far")
            measured = handshake_ms(ADDRESS["storage"], 3300)
            if measured < round_trip_ms:
                raise Failure(f"Ceph is only {measured:.2f} ms away, not {round_trip_ms}")
            print(f"  Ceph is {measured:.2f} ms away", file=sys.stderr)
            yield
        finally:
            run("ip", "link", "set", "storage", "master", "switch")
            wire.terminate()
    for device in ("near1", "far1", "far"):
        run("ip", "link", "delete", device)


def handshake_ms(address: str, port: int) -> float:
    def once() -> float:
        began = time.perf_counter()
        with socket.create_connection((address, port), 10):
            return 1000 * (time.perf_counter() - began)

    return statistics.median(once() for _ in range(9))
