"""The fault campaign. The seed fixes the order of the faults, though not the machine's timing."""

import argparse
import itertools
import math
import random
import sys
import threading
import time
from collections import Counter
from typing import Optional

from . import nemesis, sandbox, sites
from .clients import ERRORS, Client, connect
from .linearizability import Operation, first_violation
from .load import Ledger
from .sandbox import HOSTS, Failure, Json, run

KEYS = ("x", "y", "z")


class Recorder:
    """Clients that read and write a few keys. Some only read: their connections outlast the
    others', so they would be the ones to find an old primary."""

    def __init__(self, seed: int) -> None:
        self.history: list[Operation] = []
        self._values = itertools.count(1)
        self._stopping = threading.Event()
        self._threads = [
            threading.Thread(
                target=self._work, args=(random.Random(f"{seed}/{n}"), writes), daemon=True
            )
            for n, writes in enumerate((0.5, 0.5, 0.5, 0, 0))
        ]
        for thread in self._threads:
            thread.start()

    def _work(self, dice: random.Random, share_of_writes: float) -> None:
        client: Optional[Client] = None
        while not self._stopping.wait(dice.uniform(0, 0.06)):
            key, write = dice.choice(KEYS), None
            try:
                client = client or connect()
                began = time.monotonic()
                if dice.random() < share_of_writes:
                    value = next(self._values)
                    write = Operation(key, True, value, began, math.inf)
                    client.put(key, value)
                    self.history.append(write._replace(ended=time.monotonic()))
                else:
                    self.history.append(
                        Operation(key, False, client.get(key), began, time.monotonic())
                    )
            except ERRORS:
                self.history += [write] if write else []
                client = None

    def stop(self) -> None:
        self._stopping.set()
        for thread in self._threads:
            thread.join(90)


def side_fault_makers() -> dict[str, nemesis.Maker]:
    return {**nemesis.MEANWHILE, **(nemesis.MEANWHILE_WITH_SITES if sites.exist() else {})}


def play_round(dice: random.Random, faults: Counter[str], side_faults: list[str]) -> None:
    before = sandbox.wait_for_state("healthy", seconds=180)
    host = before["primary"]
    [name] = dice.choices(
        list(nemesis.OF_THE_PRIMARY), [weight for weight, _ in nemesis.OF_THE_PRIMARY.values()]
    )
    brief = name != "crash" and dice.random() < 0.75
    side = side_faults.pop() if dice.random() < 0.2 else None
    faults.update([name, side] if side else [name])
    print(
        f"{'brief ' if brief else ''}{name} of {host}" + (f", with {side}" if side else ""), end=""
    )

    def noticed() -> bool:
        now = sandbox.service()
        return bool(now["serial"] != before["serial"] or brief and now["backup"])

    with nemesis.OF_THE_PRIMARY[name][1](dice, host):
        if side:
            # These pauses are the faults' lengths, and wait for nothing.
            time.sleep(dice.uniform(0, 2.5))
            with side_fault_makers()[side](dice, host):
                time.sleep(
                    dice.uniform(0.2, 1) * (10 if side in ("monitor pause", "full pool") else 2)
                )
        sandbox.wait_until("the monitor to act", noticed, 180)
        time.sleep(dice.uniform(0, 0.8) if brief else 0)


def play_disasters(dice: random.Random, faults: Counter[str], ledger: Ledger, count: int) -> None:
    """The sites take turns, and the first is active again at the end."""
    for number in range(count):
        before = sites.settle()
        ledger.wait_for_rows()
        name = list(nemesis.DISASTERS)[0] if number == 0 else dice.choice(list(nemesis.DISASTERS))
        faults[name] += 1
        print(f"disaster {number + 1}, at the {before['site']} site: {name}", end="")
        with nemesis.DISASTERS[name]():
            time.sleep(dice.uniform(0, 1.5))  # The operator's reaction.
            run("specreds", "failover", "--to-site")
            print(f": all {ledger.verify()} rows are there")
    if sites.settle()["site"] != "first":
        run("specreds", "switchover", "--to-site")


def check_what_is_left(service: Json) -> None:
    """Stops the service for good."""
    name = service["name"]
    run("specreds", "pause")
    run(
        "docker",
        "stop",
        "--time=120",
        f"specreds-{name}-{service['serial']}",
        on=service["primary"],
    )
    for host in HOSTS:
        script = """rbd showmapped -t specreds; grep " /run/specreds/" /proc/mounts
                    nft list tables | grep specreds; iptables-save | grep SPECREDS"""
        sandbox.wait_until(
            f"{host} to have no device, mount, hold or gate",
            lambda: not sandbox.attempt("sh", "-c", script, on=host).stdout,
        )
    if left := sandbox.overlays():
        raise Failure(f"overlays are left: {left}")
    device = run("rbd", "map", "-t", "specreds", name)
    is_xfs = run("blkid", "--probe", "--output=value", "--match-tag=TYPE", device) == "xfs"
    run(*(["xfs_repair", "-n"] if is_xfs else ["e2fsck", "-fn"]), device)
    run("rbd", "unmap", device)


def campaign(options: argparse.Namespace) -> None:
    dice = random.Random(options.seed)
    faults: Counter[str] = Counter()
    events: dict[int, str] = {}
    side_faults: list[str] = []
    promotions = aborts = 0
    deadline = time.monotonic() + 60 * options.minutes
    with Ledger() as ledger:
        recorder = Recorder(options.seed)
        while promotions < options.promotions or aborts < options.aborts:
            if time.monotonic() > deadline:
                raise Failure(
                    f"only {promotions} promotions and {aborts} aborts in {options.minutes} minutes"
                )
            names = list(side_fault_makers())
            side_faults = side_faults or dice.sample(names, len(names))
            play_round(dice, faults, side_faults)
            sandbox.wait_for_state("healthy", seconds=180)
            ledger.verify()
            # An event without a super is not a speculation.
            events.update(
                {e["serial"]: e["kind"] for e in sandbox.history() if e["super_ms"] is not None}
            )
            kinds = Counter(events.values())
            promotions, aborts = kinds["failover"], kinds["aborted"] + kinds["false_alarm"]
            print(f": {promotions} promotions, {aborts} aborts")
        if options.disasters:
            play_disasters(dice, faults, ledger, options.disasters)
        service = sandbox.settle()
        recorder.stop()
        rows = ledger.verify()
    if violation := first_violation(recorder.history):
        raise Failure(f"the history is not linearizable: {violation}")
    connect().check_integrity()
    check_what_is_left(service)
    unknown = sum(operation.ended == math.inf for operation in recorder.history)
    print(f"\nSeed {options.seed} passed, with {promotions} promotions and {aborts} aborts.")
    if options.disasters:
        print(f"A site was lost {options.disasters} times.")
    print(f"{len(recorder.history)} operations are linearizable; {unknown} had an unknown outcome.")
    print(f"All {rows} acknowledged rows are there. The database and its file system are sound.")
    print("Faults:", ", ".join(f"{count} {name}" for name, count in faults.most_common()))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="tools/campaign SERVICE[:MODE]", description=__doc__)
    parser.add_argument("--seed", type=int, default=random.randrange(1 << 32))
    parser.add_argument("--promotions", type=int, default=50, help="run until there are this many")
    parser.add_argument("--aborts", type=int, default=100, help="and this many")
    parser.add_argument("--disasters", type=int, default=0, help="then lose a site this often")
    parser.add_argument("--minutes", type=float, default=60, help="fail if it takes longer")
    arguments = parser.parse_args()
    if arguments.disasters and not sites.exist():
        parser.error("--disasters needs a remote commit mode, as in postgres:remote-pipelined")
    try:
        campaign(arguments)
    except Failure as failure:
        for log in sorted(sandbox.STATE.glob("*/[md]*r.log")):
            print(f"\n{log.parent.name}/{log.name}:", *log.read_text().splitlines()[-40:], sep="\n")
        sys.exit(f"campaign: seed {arguments.seed}: {failure}")
