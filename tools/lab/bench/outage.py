"""The outage that a client sees, for SpecREDS and its rivals. See docs/benchmarks.md."""

import argparse
import math
import os
import sys
import time
from collections import defaultdict
from functools import partial
from itertools import zip_longest
from pathlib import Path
from typing import Callable

from .. import builds, sandbox
from ..link import distant_ceph
from ..load import Ledger, Newcomers
from ..sandbox import BUILD, HOSTS, Failure, Json, run
from . import many, patroni, pgbench, throughput
from .backlog import Backlog
from .report import result, rotated, show
from .restarts import CrashedDisk

ROWS = 4_000_000
#: By case: the updates since the last checkpoint.
UPDATES = {"short recovery": 500, "long recovery": 8_000, "recovery that reads": 3_000}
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
FOR_ANY_DATABASE = ("short", "long", "false-alarm", "switchover", "release", *RESTARTS)
PARTS = (
    *FOR_ANY_DATABASE,
    "many",
    "newcomers",
    "cold-cache",
    "steady",
    "fences",
    "throughput",
    *patroni.SETTINGS,
)
RELEASE = "033c608"
BUILDS = {"specreds": BUILD.resolve(), RELEASE: BUILD.resolve() / "releases" / RELEASE / "build"}
#: Of the cases that are not in seconds.
UNITS = {
    "cold cache": "share",
    "steady writes": "tps",
    "refused newcomers": "clients",
    "fences under load": "fences",
}
STEPS = ("detection", "super", "start", "recovery", "switch")


def unit_of(case: str) -> str:
    return UNITS.get(case.split(":")[0], "s")


class Benchmark:
    def __init__(self, options: argparse.Namespace) -> None:
        self.options = options
        self.samples: dict[tuple[str, str], list[float]] = defaultdict(list)
        self.rates: dict[str, list[tuple[float, float]]] = {}
        needs_table = {"short", "long", "reading", "false-alarm", "throughput"} & set(options.only)
        self.backlog = Backlog(ROWS if needs_table else 1)

    def wants(self, part: str, round_number: int) -> bool:
        if part in SLOW and round_number >= self.options.slow_rounds:
            return False
        return part in self.options.only

    def add(self, case: str, contender: str, value: float) -> None:
        self.samples[case, contender].append(value)
        print(f"  {case}, {contender}: {value:.2f} {unit_of(case)}", file=sys.stderr)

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

    def crash(self, case: str, round_number: int, build: str = "specreds") -> None:
        before = sandbox.settle()
        with distant_ceph(self.options.ceph_ms), Ledger() as ledger:
            disk = CrashedDisk(before, self.options.ceph_ms)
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
        self.add(case, build, resumed - stopped)
        event = sandbox.wait_for_event("failover", after=before["serial"])
        event["detection_ms"] = event["time_unix_ms"] - 1000 * stopped
        for step in STEPS if build != RELEASE else ():
            self.add(f"{case}: steps", step, event[f"{step}_ms"] / 1000)
        sandbox.fault("restart", before["primary"])
        after = sandbox.settle()
        idle = next(host for host in HOSTS if host not in (before["primary"], after["primary"]))
        wanted = [name for name in RESTARTS if self.wants(name, round_number) and build != RELEASE]
        for name in rotated(wanted, round_number):
            self.add(case, name, RESTARTS[name](disk, idle))
        disk.remove()

    def switch_over(self, build: str) -> None:
        self.backlog.checkpoint()
        sandbox.settle()
        with Ledger() as ledger:
            began = time.time()
            run("specreds", "switchover")
            ledger.verify()
            stopped, resumed = ledger.longest_gap(began)
        self.add("switchover", build, resumed - stopped)

    def count_refusals(self) -> None:
        for move in ("switchover", "failover", "crash"):
            before = sandbox.settle()
            with Newcomers() as newcomers:
                sandbox.wait_until("the first clients", lambda: newcomers.served > 3)
                if move == "crash":
                    sandbox.fault("crash", before["primary"])
                else:
                    run("specreds", move)
                sandbox.wait_for_state("healthy", after=before["serial"])
            if move == "crash":
                sandbox.fault("restart", before["primary"])
            self.add(f"refused newcomers: {move}", "specreds", len(newcomers.refusals))
            print(f"    {newcomers.served} served", *set(newcomers.refusals), file=sys.stderr)

    def play_build(self, build: str, number: int) -> None:
        """The parts that the last release plays too."""
        for part in ("short", "switchover", "cold-cache", "steady", "fences"):
            if not self.wants(part, number):
                continue
            builds.run_from(BUILDS[build])
            if part == "short":
                self.backlog.build(UPDATES["short recovery"])
                self.crash("short recovery", number, build)
            elif part == "switchover":
                self.switch_over(build)
            elif part == "cold-cache":
                share, self.rates[build] = pgbench.around_a_crash()
                self.add("cold cache", build, share)
            elif part == "fences":
                count = pgbench.fences_under_load(60 * self.options.load_minutes)
                self.add("fences under load", build, count)
            else:
                self.add("steady writes", build, pgbench.steady_writes())

    def play_round(self, number: int) -> None:
        wants = partial(self.wants, round_number=number)
        primary = sandbox.service()["primary"]
        for name in filter(wants, patroni.SETTINGS):
            self.add("standby", name, patroni.outage(name, *(h for h in HOSTS if h != primary)))
        for build in rotated(list(BUILDS), number) if wants("release") else ["specreds"]:
            self.play_build(build, number)
        builds.run_from(BUILDS["specreds"])
        if wants("reading"):
            self.backlog.build(UPDATES["recovery that reads"])
            self.crash("recovery that reads", number)
        if wants("many"):
            for contender, seconds in zip(("one alone", "the last of 20"), many.crashes(20)):
                self.add("many services", contender, seconds)
        if wants("newcomers"):
            self.count_refusals()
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
            if other_case == case and name.startswith(("oracle", "no-failover", "one alone"))
        ]
        fastest = [min(each) for each in zip_longest(*oracles, fillvalue=math.inf)]
        rows.append(result("outage", case, contender, unit_of(case), seconds, fastest))
        rivals = {RELEASE: samples.get((case, RELEASE))}
        if case == "short recovery":
            rivals["patroni-fastest"] = samples.get(("standby", "patroni-fastest"))
        for rival, theirs in rivals.items():
            if contender == "specreds" and theirs and all(theirs):
                rows.append(
                    result("outage", case, f"specreds / {rival}", unit_of(case), seconds, theirs)
                )
    return rows


def outage_plot(samples: dict[tuple[str, str], list[float]]) -> Json:
    points = [
        [f"{case}: {contender}", seconds[0]]
        for (case, contender), seconds in samples.items()
        if not case.endswith("steps") and unit_of(case) == "s"
    ]
    return {
        "name": "outage",
        "title": "The outage in the first round, which has every contender",
        "style": "bars",
        "y_label": "seconds",
        "series": [{"name": "", "points": points}],
    }


def cache_plot(rates: dict[str, list[tuple[float, float]]]) -> Json:
    return {
        "name": "cache",
        "title": "Reads of a cached table around a crash, in the last round",
        "style": "lines",
        "x_label": "seconds since the crash",
        "y_label": "transactions a second",
        "series": [{"name": name, "points": points} for name, points in rates.items()],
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
            plots = [outage_plot(samples), cache_plot(benchmark.rates)]
            report.update(
                results=results_of(samples),
                plots=[plot for plot in plots if any(one["points"] for one in plot["series"])],
            )
    if "throughput" in options.only:
        print("Throughput after a promotion", file=sys.stderr)
        benchmark.backlog.build(UPDATES["long recovery"])
        results, plot = throughput.after_promotion(ROWS)
        report["results"] += results
        report["plots"].append(plot)


def parse_options(arguments: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="tools/bench-failover", description=__doc__)
    parts = (*FOR_ANY_DATABASE, "reading") if "MYSQL_HOST" in os.environ else PARTS
    parser.add_argument("--service", help="postgres, mariadb (on XFS) or mariadb-official (ext4)")
    parser.add_argument("--ceph-ms", type=int, default=0, help="a round trip, in the recoveries")
    parser.add_argument("--load-minutes", type=float, default=1, help="of the part fences")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--slow-rounds", type=int, default=1, help=f"for {', '.join(SLOW)}")
    parser.add_argument(
        "--only", nargs="+", choices=parts, default=parts, metavar="PART", help=", ".join(parts)
    )
    parser.add_argument("--output", type=Path, help="a directory for the JSON and the plots")
    return parser.parse_args(arguments)


def main() -> None:
    options = parse_options(sys.argv[1:])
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
