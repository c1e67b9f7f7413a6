"""The outage that a client sees, for SpecREDS and its rivals. See docs/benchmarks.md."""

import argparse
import math
import sys
import time
from collections import defaultdict
from functools import partial
from itertools import zip_longest
from pathlib import Path
from typing import Callable

from . import patroni, sandbox, throughput
from .backlog import Backlog
from .load import Ledger
from .report import result, rotated, show
from .restarts import CrashedDisk
from .sandbox import HOSTS, Failure, Json, run

ROWS = 4_000_000
#: By case: the updates since the last checkpoint.
UPDATES = {"short recovery": 500, "long recovery": 8_000}
FALSE_ALARM_SECONDS = 6
RESTARTS: dict[str, Callable[[CrashedDisk, str], float]] = {
    "oracle-our-device": CrashedDisk.oracle_on_our_device,
    "oracle-rbd-fuse": CrashedDisk.oracle_on_rbd_fuse,
    "restart-after-5s": lambda disk, host: disk.restart_after(5, host),
    "restart-after-60s": lambda disk, host: disk.restart_after(60, host),
}
#: These take far longer than the rest, mostly waiting for a timer.
SLOW = (
    "oracle-rbd-fuse",
    "restart-after-5s",
    "restart-after-60s",
    "patroni-defaults",
    "patroni-fastest-documented",
)
PARTS = ("short", "long", "false-alarm", "throughput", *RESTARTS, *patroni.SETTINGS)
STEPS = ("detection", "super", "start", "recovery", "switch")


class Benchmark:
    def __init__(self, options: argparse.Namespace) -> None:
        self.options = options
        self.samples: dict[tuple[str, str], list[float]] = defaultdict(list)
        self.backlog = Backlog(ROWS)

    def wants(self, part: str, round_number: int) -> bool:
        if part in SLOW and round_number >= self.options.slow_rounds:
            return False
        return part in self.options.only

    def add(self, case: str, contender: str, seconds: float) -> None:
        self.samples[case, contender].append(seconds)
        print(f"  {case}, {contender}: {seconds:.2f} s", file=sys.stderr)

    def false_alarm(self, case: str, contender: str) -> bool:
        """The primary's host freezes, and returns. True if it is still the primary."""
        before = sandbox.service()
        sandbox.drop_osd_caches()
        with Ledger() as ledger:
            began = time.time()
            sandbox.fault("freeze", before["primary"])
            time.sleep(FALSE_ALARM_SECONDS)  # The fault's length.
            sandbox.fault("thaw", before["primary"])
            ledger.verify()
            stopped, resumed = ledger.longest_gap(began)
        self.add(case, contender, resumed - stopped)
        return bool(sandbox.service()["serial"] == before["serial"])

    def crash(self, case: str, round_number: int) -> None:
        before = sandbox.settle()
        with Ledger() as ledger:
            disk = CrashedDisk(before)
            sandbox.drop_osd_caches()
            # Ceph's monitor has just committed the snapshot, and would hold a fence back.
            time.sleep(2.5)
            with sandbox.unplugged(before["primary"]):
                began = time.time()
                # Asking the monitor would take processor time from the recovery.
                sandbox.wait_until("the old connection to end", lambda: ledger.connections_lost)
                ledger.verify()
                stopped, resumed = ledger.longest_gap(began)
                sandbox.fault("crash", before["primary"])
        self.add(case, "specreds", resumed - stopped)
        event = sandbox.wait_for_event("failover", after=before["serial"])
        event["detection_ms"] = event["time_unix_ms"] - 1000 * stopped
        for step in STEPS:
            self.add(f"{case}: steps", step, event[f"{step}_ms"] / 1000)
        sandbox.fault("restart", before["primary"])
        after = sandbox.settle()
        idle = next(host for host in HOSTS if host not in (before["primary"], after["primary"]))
        wanted = [name for name in RESTARTS if self.wants(name, round_number)]
        for name in rotated(wanted, round_number):
            self.add(case, name, RESTARTS[name](disk, idle))
        disk.remove()

    def play_round(self, number: int) -> None:
        wants = partial(self.wants, round_number=number)
        primary = sandbox.service()["primary"]
        for name in filter(wants, patroni.SETTINGS):
            self.add("standby", name, patroni.outage(name, *(h for h in HOSTS if h != primary)))
        if wants("short"):
            self.backlog.build(UPDATES["short recovery"])
            self.crash("short recovery", number)
        if wants("long") or wants("false-alarm"):
            self.backlog.build(UPDATES["long recovery"])
        if wants("false-alarm"):
            sandbox.settle()
            run("specreds", "pause")
            self.false_alarm("false alarm", "no-failover")
            run("specreds", "resume")
            sandbox.settle()
            if not self.false_alarm("false alarm", "specreds"):
                self.backlog.build(UPDATES["long recovery"])
        if wants("long"):
            self.crash("long recovery", number)


def results_of(samples: dict[tuple[str, str], list[float]]) -> list[Json]:
    rows = []
    for (case, contender), seconds in sorted(samples.items(), key=lambda one: one[0][0]):
        oracles = [
            others
            for (other_case, name), others in samples.items()
            if other_case == case and name.startswith(("oracle", "no-failover"))
        ]
        fastest = [min(each) for each in zip_longest(*oracles, fillvalue=math.inf)]
        rows.append(result("outage", case, contender, "s", seconds, fastest))
    return rows


def outage_plot(samples: dict[tuple[str, str], list[float]]) -> Json:
    points = [
        [f"{case}: {contender}", seconds[0]]
        for (case, contender), seconds in samples.items()
        if not case.endswith("steps")
    ]
    return {
        "name": "outage",
        "title": "The outage in the first round, which has every contender",
        "style": "bars",
        "y_label": "seconds",
        "series": [{"name": "", "points": points}],
    }


def measure(options: argparse.Namespace, report: Json) -> None:
    print("Loading the table...", file=sys.stderr)
    benchmark = Benchmark(options)
    try:
        for number in range(options.rounds):
            print(f"Round {number + 1} of {options.rounds}", file=sys.stderr)
            benchmark.play_round(number)
    finally:
        if samples := benchmark.samples:
            report.update(results=results_of(samples), plots=[outage_plot(samples)])
    if "throughput" in options.only:
        print("Throughput after a promotion", file=sys.stderr)
        benchmark.backlog.build(UPDATES["long recovery"])
        results, plot = throughput.after_promotion(ROWS)
        report["results"] += results
        report["plots"].append(plot)


def main() -> None:
    parser = argparse.ArgumentParser(prog="tools/bench-failover", description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--slow-rounds", type=int, default=1, help=f"for {', '.join(SLOW)}")
    parser.add_argument(
        "--only", nargs="+", choices=PARTS, default=PARTS, metavar="PART", help=", ".join(PARTS)
    )
    parser.add_argument("--output", type=Path, help="a directory for the JSON and the plots")
    options = parser.parse_args()
    report: Json = {"results": [], "plots": []}
    try:
        measure(options, report)
    finally:  # What took minutes to measure is not thrown away.
        show(report, "failover", options.output)


if __name__ == "__main__":
    try:
        main()
    except Failure as failure:
        sys.exit(f"bench-failover: {failure}")
