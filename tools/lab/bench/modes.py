"""What each commit mode costs, with the sites 50 ms apart. See docs/benchmarks.md."""

import argparse
import itertools
import re
import statistics
import subprocess
import sys
import time
from pathlib import Path
from typing import Callable, Iterator, Sequence

from .. import sandbox, sites
from ..clients import connect
from ..load import Ledger
from ..sandbox import ADDRESS, STATE, Failure, Json, run
from ..services import Services
from . import report

REMOTE = ("remote-pipelined", "remote-sync", "remote-async")
LOCAL = ("local-pipelined", "local")
UNGATED = "the group, unheld"
PARTS = ("lock", "throughput", "tiers", "batch", "failover")
PGBENCH_SECONDS = 15
WARM_UP_REPORTS = 2
#: Each is one statement, and so one reply.
SCRIPTS = {
    "lock": (32, "UPDATE counter SET n = n + 1;"),
    "throughput": (
        500,
        "INSERT INTO event SELECT md5(random()::text) FROM generate_series(1, 10);",
    ),
}


def take_turns(
    modes: Sequence[str], rounds: int, measure: Callable[[str], float]
) -> dict[str, list[float]]:
    samples: dict[str, list[float]] = {mode: [] for mode in modes}
    for number in range(rounds):
        for mode in report.rotated(modes, number):
            samples[mode].append(measure(mode))
            print(f"  {mode}: {samples[mode][-1]:.4g}", file=sys.stderr)
    return samples


def rows(name: str, case: str, unit: str, samples: dict[str, list[float]], base: str) -> list[Json]:
    return [
        report.result(name, case, mode, unit, own, () if mode == base else samples[base])
        for mode, own in samples.items()
    ]


def milliseconds(work: Callable[[], object]) -> float:
    began = time.monotonic()
    work()
    return (time.monotonic() - began) * 1000


def pgbench_rate(*options: str) -> float:
    """From its reports, since its own time limit would include the making of the connections."""
    command = ["pgbench", "--no-vacuum", "--time=600", "--progress=1", *options]
    with subprocess.Popen(
        command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True
    ) as pgbench:
        reports: list[tuple[float, float]] = []  # Each has its end, and the rate since the last.
        for line in pgbench.stderr or ():
            found = re.match(r"progress: ([\d.]+) s, ([\d.]+) tps", line)
            if not found:
                pgbench.terminate()
                raise Failure(f"pgbench says: {line}")
            reports.append((float(found[1]), float(found[2])))
            steady = reports[WARM_UP_REPORTS:]
            if steady and (seconds := steady[-1][0] - steady[0][0]) >= PGBENCH_SECONDS:
                pgbench.terminate()
                pairs = itertools.pairwise(steady)
                return sum((end - start) * rate for (start, _), (end, rate) in pairs) / seconds
    raise Failure("pgbench ended early")


def postgres(parts: list[str], rounds: int) -> Iterator[Json]:
    with Services() as services:
        for mode in REMOTE:
            services.add(f"pg-{mode}", "postgres", mode)
        services.start()
        for mode in REMOTE:
            services.postgres(f"pg-{mode}").query(
                "CREATE TABLE counter AS SELECT 0 AS n; CREATE TABLE event (id text PRIMARY KEY)"
            )
        for part in parts:
            clients, statement = SCRIPTS[part]
            script = STATE / "control" / "script.sql"
            script.write_text(statement)

            def rate(mode: str) -> float:
                port = services.ports[f"pg-{mode}"]
                tps = pgbench_rate(f"--client={clients}", f"--port={port}", f"--file={script}")
                # So that its backlog does not fall into the next one's turn.
                run("psql", f"--port={port}", "--command=TRUNCATE event", "--command=CHECKPOINT")
                return tps

            base = "remote-sync" if part == "lock" else "remote-async"
            samples = take_turns(REMOTE, rounds, rate)
            yield from rows(part, f"{clients} clients", "tps", samples, base)


def round_trip() -> float:
    """Of a TCP handshake between the sites."""
    script = (
        "import socket, time\n"
        "for _ in range(11):\n"
        "    began = time.monotonic()\n"
        f"    socket.create_connection(('{ADDRESS['storage2']}', 3300)).close()\n"
        "    print(time.monotonic() - began)"
    )
    return 1000 * statistics.median(
        map(float, run(sys.executable, "-c", script, on="host1").split())
    )


def tiers(rounds: int) -> list[Json]:
    with Services() as services:
        fronts = {mode: services.add_chain(f"{mode}-tier", mode)[0] for mode in REMOTE}
        services.start()

        def response_time(mode: str) -> float:
            if mode == UNGATED:
                client = services.behind_the_gate(fronts["remote-pipelined"])
            else:
                client = services.sqlite(fronts[mode])
            return statistics.median(milliseconds(lambda: client.put("k", n)) for n in range(30))

        samples = take_turns((*REMOTE, UNGATED), rounds, response_time)
    allowed = [own + round_trip() for own in samples["remote-async"]]
    return rows(
        "three tiers", "one client", "ms", {**samples, "async + RTT": allowed}, "async + RTT"
    )


def batch(rounds: int) -> list[Json]:
    with Services() as services:
        for mode in LOCAL:
            services.add(f"sqlite-{mode}", "sqlite", mode)
        services.start()

        def duration(mode: str) -> float:
            client = services.sqlite(f"sqlite-{mode}")
            return milliseconds(lambda: client.request("PUT", "/batch/1000", str(time.time())))

        samples = take_turns(LOCAL, rounds, duration)
    return rows("batch", "1,000 SQLite commits", "ms", samples, "local-pipelined")


def failover(rounds: int) -> list[Json]:
    times = []
    for _ in range(rounds):
        before = sites.settle()
        with Ledger() as ledger:
            ledger.wait_for_rows(50)
            sandbox.fault("crash", "site")
            times.append(sites.fail_over(before["name"]))
            ledger.verify()
        sandbox.fault("restart", "site")
    connect().check_integrity()
    samples = {
        "until it serves": [total for total, _ in times],
        "its own recovery": [own for _, own in times],
        "the difference": [total - own for total, own in times],
    }
    return [report.result("site failover", "PostgreSQL", k, "s", v) for k, v in samples.items()]


def main() -> None:
    parser = argparse.ArgumentParser(prog="tools/bench-commit", description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument(
        "--only", nargs="+", choices=PARTS, default=PARTS, metavar="PART", help=", ".join(PARTS)
    )
    parser.add_argument("--output", type=Path, help="a directory for the JSON")
    options = parser.parse_args()
    results: list[Json] = []
    try:
        if parts := [part for part in SCRIPTS if part in options.only]:
            print(" and ".join(parts), file=sys.stderr)
            results += postgres(parts, options.rounds)
        for measure in (tiers, batch, failover):
            if measure.__name__ in options.only:
                print(measure.__name__, file=sys.stderr)
                results += measure(options.rounds)
    finally:  # What took minutes to measure is not thrown away.
        report.show({"results": results, "plots": []}, "commit", options.output)


if __name__ == "__main__":
    try:
        main()
    except Failure as failure:
        sys.exit(f"bench-commit: {failure}")
