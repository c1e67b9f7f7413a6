"""Stock operations against the class, on one cluster. Caps decide which kind a client is."""

import argparse
import json
import sys
from collections import defaultdict
from pathlib import Path

from .. import sandbox
from ..sandbox import BUILD, MONITORS, Failure, Json, attempt, run, wait_until
from . import outage
from .report import result, rotated, show

MON_CAPS = 'profile rbd, allow command "osd blocklist" with blocklistop=rm'
OSD_CAPS = {
    "class": "profile rbd pool=rbd",
    "stock operations": "allow rw, allow class rbd, allow class lock",
}
#: By case: each write's length, the distance to the next, how many there are, and how many at once.
WRITES = {
    "first writes, 1 in flight": (4096, 4 << 20, 300, 1),
    "first writes, 32 in flight": (4096, 4 << 20, 1000, 32),
    "2,000 extents in one object, 1 in flight": (1024, 2048, 2000, 1),
    "2,000 extents in one object, 4 in flight": (1024, 2048, 2000, 4),
}
Samples = dict[tuple[str, str, str], list[float]]


def become(kind: str) -> None:
    """It holds for new connections."""
    run("ceph", "auth", "caps", "client.specreds", "mon", MON_CAPS, "osd", OSD_CAPS[kind])


def time_writes(length: int, stride: int, count: int, depth: int) -> float:
    """The mean latency on a new child, in milliseconds."""
    run("rbd", "create", "--size=4G", "scratch")
    run("rbd", "super", "--no-map", "scratch")
    report = run(
        *"fio --name=w --ioengine=rbd --clientname=specreds --pool=rbd --rbdname=scratch".split(),
        *(f"--rw=write:{stride - length}", f"--bs={length}", f"--number_ios={count}"),
        *(f"--iodepth={depth}", "--output-format=json"),
        env={"LD_PRELOAD": str(BUILD / "lib/librbd_specreds.so"), "SPECREDS_ROLE": "child"},
    )
    run("rbd", "collapse", "--abort", "scratch")
    run("rbd", "remove", "--no-progress", "scratch")
    return (
        float(json.loads(report[report.index("{") :])["jobs"][0]["write"]["lat_ns"]["mean"]) / 1e6
    )


def measure_writes(rounds: int, samples: Samples) -> None:
    for number in range(rounds):
        for case, shape in WRITES.items():
            for kind in rotated(list(OSD_CAPS), number):
                become(kind)
                samples["write", case, kind].append(time_writes(*shape))


def measure_outage(rounds: int, samples: Samples) -> None:
    benchmark = outage.Benchmark(outage.parse_options(["--only", "short"]))
    for number in range(rounds):
        for kind in rotated(list(OSD_CAPS), number):
            become(kind)
            for monitor in MONITORS:
                sandbox.fault("restart", monitor)
            # The status is the dead leader's until its lease ends. A command needs a live one.
            wait_until("a leader", lambda: attempt("specreds", "pause").returncode == 0)
            run("specreds", "resume")
            sandbox.settle()
            benchmark.backlog.build(outage.UPDATES["short recovery"])
            benchmark.crash("short recovery", number)
            seconds = benchmark.samples["short recovery", "specreds"][-1]
            samples["outage", "short recovery", kind].append(seconds)


def main() -> None:
    parts = {"writes": measure_writes, "outage": measure_outage}
    parser = argparse.ArgumentParser(prog="tools/bench-no-class", description=__doc__)
    parser.add_argument("--rounds", type=int, default=6)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--output", type=Path, help="a directory for the JSON")
    options = parser.parse_args()
    samples: Samples = defaultdict(list)
    try:
        for part in options.only:
            parts[part](options.rounds, samples)
    finally:
        rows: list[Json] = [
            result(
                what,
                case,
                kind,
                "s" if what == "outage" else "ms",
                values,
                samples[what, case, "class"],
            )
            for (what, case, kind), values in list(samples.items())
        ]
        show({"results": rows, "plots": []}, "no-class", options.output)


if __name__ == "__main__":
    try:
        main()
    except Failure as failure:
        sys.exit(f"bench-no-class: {failure}")
