"""The acts of tools/demo."""

import sys
import time

from . import sandbox, sites
from .clients import connect
from .crowd import IMPATIENT, Crowd
from .load import Ledger, Pgbench
from .sandbox import Failure, Json


class Timeline:
    """Collects an act's moments, and prints them in order."""

    def __init__(self, title: str) -> None:
        print(f"\n{title}\n")
        self.start = time.time()
        self.moments: list[tuple[float, str]] = []

    def add(self, at: float, text: str) -> None:
        self.moments.append((at, text))

    def add_speculation(self, event: Json) -> list[float]:
        """Returns when it was noticed, and when each step that happened was over."""
        times = [event["time_unix_ms"] / 1000]
        early = event["early"]
        sign = "the host has fallen silent" if early else "a probe is missed"
        self.add(times[0], f"{sign}; the primary is left alone")
        for step, text in (
            (
                "super",
                "a backup starts early, and super follows beside it"
                if early
                else "super: the disk has a child",
            ),
            ("start", f"a backup is running on {event['to']}, with its traffic held"),
            ("recovery", "the backup has recovered, and answers first"),
            ("switch", f"collapse: the child is promoted, and clients are routed to {event['to']}"),
        ):
            if event[f"{step}_ms"] is not None:
                times.append(times[-1] + event[f"{step}_ms"] / 1000)
                self.add(times[-1], text)
        return times

    def show(self) -> None:
        for at, text in sorted(self.moments, key=lambda moment: moment[0]):
            print(f"  {max(at - self.start, 0):6.2f} s  {text}")
        print()


def crash(ledger: Ledger) -> None:
    before = sandbox.wait_for_state("healthy")
    timeline = Timeline("Act 1: the primary's host crashes")
    timeline.add(timeline.start, f"{before['primary']} loses power")
    sandbox.fault("crash", before["primary"])
    event = sandbox.wait_for_event("failover", after=before["serial"])
    rows = ledger.verify()

    stopped, resumed = ledger.longest_gap(timeline.start)
    noticed, disk_ready, started, recovered, _ = timeline.add_speculation(event)
    timeline.add(resumed, "the client's next insert is acknowledged")
    timeline.show()
    print(f"  The client saw an outage of {resumed - stopped:.2f} s:")
    edges = [stopped, noticed, disk_ready, started, recovered, resumed]
    for name, begin, end in zip(
        ("detection", "super", "start", "recovery", "switch"), edges, edges[1:]
    ):
        bar = "#" * max(1, round(40 * (end - begin) / (resumed - stopped)))
        print(f"    {name:<10}{end - begin:6.2f} s  {bar}")
    print(f"  All {rows} acknowledged rows are there.")


def freeze(ledger: Ledger, pgbench: Pgbench) -> None:
    before = sandbox.wait_for_state("healthy")
    losses = (ledger.connections_lost, pgbench.restarts)
    timeline = Timeline("Act 2: the primary freezes briefly, and returns")
    timeline.add(timeline.start, f"{before['primary']} freezes")
    sandbox.fault("freeze", before["primary"])
    sandbox.wait_for_state("speculating")
    timeline.add(time.time(), f"{before['primary']} thaws")
    sandbox.fault("thaw", before["primary"])
    after = sandbox.wait_for_state("healthy")
    rows = ledger.verify()
    if after["serial"] != before["serial"]:
        raise Failure("the backup won, though the primary was to return first")

    event = next(e for e in sandbox.history() if e["time_unix_ms"] / 1000 >= timeline.start)
    noticed = timeline.add_speculation(event)[0]
    sign = "answers first" if event["kind"] == "false_alarm" else "writes first"
    timeline.add(
        noticed + event["total_ms"] / 1000,
        f"collapse: the primary {sign}, so the backup is discarded",
    )
    stopped, resumed = ledger.longest_gap(timeline.start)
    timeline.add(resumed, "the client's waiting insert is acknowledged")
    timeline.show()
    if (ledger.connections_lost, pgbench.restarts) != losses:
        raise Failure("a client lost its connection")
    print(f"  The client waited {resumed - stopped:.2f} s. No connection was lost.")
    print(f"  The primary is still on {after['primary']}. All {rows} acknowledged rows are there.")


def lose_site(ledger: Ledger) -> None:
    before = sites.settle()
    timeline = Timeline("Act 3: the first site dies, with its Ceph, its hosts and its monitors")
    timeline.add(timeline.start, "the first site loses power")
    sandbox.fault("crash", "site")
    timeline.add(time.time(), f"an operator runs: specreds failover {before['name']} --to-site")
    sandbox.run("specreds", "failover", before["name"], "--to-site")
    rows = ledger.verify()
    stopped, resumed = ledger.longest_gap(timeline.start)
    host = sandbox.service()["primary"]
    timeline.add(resumed, f"the client's next insert is acknowledged, by {host} at the second site")
    timeline.show()
    print(f"  The client saw an outage of {resumed - stopped:.2f} s.")
    print(f"  All {rows} acknowledged rows are there, though no commit waited for the other site.")


def main() -> None:
    print("Loading pgbench's tables, then running pgbench, a ledger of inserts, and clients")
    print("that give up after as little as 100 ms, and reset or half-close their sockets...")
    sandbox.run("pgbench", "--initialize", "--scale=5", "--quiet")
    sandbox.run("psql", "--command=CHECKPOINT")
    with Pgbench() as pgbench, Ledger() as ledger, Crowd(IMPATIENT) as crowd:
        ledger.wait_for_rows(200)
        crashed = sandbox.service()["primary"]
        crash(ledger)
        sandbox.wait_until("the fold", lambda: not sandbox.service()["folding"])
        ledger.wait_for_rows(200)
        freeze(ledger, pgbench)
        if sites.exist():
            sandbox.fault("restart", crashed)
            lose_site(ledger)
        crowd.wait_for_answers()
        operations = len(crowd.verify())
    print(f"\nThe impatient clients gave up or were cut off {crowd.failed.total()} times.")
    print(f"Their {operations} reads and writes are linearizable.")
    connect().check_integrity()
    print("pg_amcheck finds no damage. The monitor's history:\n")
    print(sandbox.run("specreds", "history"))


if __name__ == "__main__":
    try:
        main()
    except Failure as failure:
        sys.exit(f"demo: {failure}")
    except KeyboardInterrupt:
        sys.exit(130)
