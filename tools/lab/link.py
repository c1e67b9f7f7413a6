"""The link between the sandbox's sites. Clients and the operator do not cross it."""

from contextlib import contextmanager
from pathlib import Path
from typing import Iterator, NamedTuple

from .sandbox import run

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
