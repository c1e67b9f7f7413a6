"""The fault campaign. The seed fixes the order of the faults, though not the machine's timing."""

import argparse
import math
import random
import sys
import time
from collections import Counter
from typing import Optional, Sequence

from .. import nemesis, sandbox, sites
from ..clients import connect
from ..crowd import Crowd
from ..load import Ledger
from ..sandbox import HOSTS, Failure, Json, run
from . import disasters, harmless
from .chain import running_chain
from .rounds import Rounds
from .witness import BOUNDS, Witness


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


def speculate(options: argparse.Namespace, rounds: Rounds) -> tuple[int, int]:
    """Plays rounds until there are enough promotions and aborts. Returns how many there were."""
    events: dict[int, str] = {}
    promotions = aborts = 0
    began = time.monotonic()
    wanted = list(options.fault)
    while (
        wanted
        or promotions < options.promotions
        or aborts < options.aborts
        or promotions + aborts < options.speculations
    ):
        if time.monotonic() > began + 60 * options.minutes:
            raise Failure(
                f"only {promotions} promotions and {aborts} aborts in {options.minutes} minutes"
            )
        print(f"{time.monotonic() - began:6.1f} s  ", end="")
        rounds.play(wanted.pop(0) if wanted else None)
        # An event without a super is not a speculation.
        events.update(
            {e["serial"]: e["kind"] for e in sandbox.history() if e["super_ms"] is not None}
        )
        kinds = Counter(events.values())
        promotions, aborts = kinds["failover"], kinds["aborted"] + kinds["false_alarm"]
        print(f": {promotions} promotions, {aborts} aborts")
    return promotions, aborts


def campaign(options: argparse.Namespace) -> None:
    if options.unchecked_guesses:
        nemesis.skip_checks_of_guesses()
    with Ledger() as ledger, Crowd(seed=options.seed) as crowd:

        def commits_since(moment: float) -> list[float]:
            times = [at for _, at in ledger.acknowledged] + crowd.commits
            return [at for at in times if at >= moment]

        with Witness(commits_since) as witness:
            dice = random.Random(options.seed)
            rounds = Rounds(dice, ledger, witness, options.speculations > 0)
            promotions, aborts = speculate(options, rounds)
            if options.disasters:
                with running_chain() as chain:
                    player = disasters.Disasters(dice, rounds, ledger, crowd, chain)
                    player.play(options.disasters, options.disaster)
        service = sandbox.settle()
        rows = ledger.verify()
        history = crowd.verify()
    connect().check_integrity()
    check_what_is_left(service)
    unknown = sum(operation.ended == math.inf for operation in history)
    print(f"\nSeed {options.seed} passed, with {promotions} promotions and {aborts} aborts.")
    if options.disasters:
        print(f"A site was lost {options.disasters} times, with a group among its services.")
    print(f"{len(history)} operations are linearizable; {unknown} had an unknown outcome.")
    print(f"All {rows} acknowledged rows are there. The database and its file system are sound.")
    print("Faults:", ", ".join(f"{count} {name}" for name, count in rounds.faults.most_common()))
    print("Requests answered/failed:", crowd.summary())
    for what, (seconds, fault) in witness.worst.items():
        print(f"At worst {seconds:.1f} s of {BOUNDS[what]} {what} ({fault}).")


def parse(words: Optional[Sequence[str]] = None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="tools/campaign SERVICE[:MODE]", description=__doc__)
    parser.add_argument("--seed", type=int, default=random.randrange(1 << 32))
    parser.add_argument("--promotions", type=int, help="run until there are this many (50)")
    parser.add_argument("--aborts", type=int, help="and this many (100)")
    parser.add_argument(
        "--speculations",
        type=int,
        help="and this many of both. The other two then default to 0, and the leader is changed "
        "often, since one that has seen many false alarms is slow to speculate",
    )
    parser.add_argument(
        "--fault",
        action="append",
        default=[],
        choices=[*nemesis.OF_THE_PRIMARY, *harmless.FAULTS],
        help="begin with this one, at its longest; may be repeated",
    )
    parser.add_argument("--disasters", type=int, default=0, help="then lose a site this often")
    parser.add_argument(
        "--disaster",
        action="append",
        default=[],
        choices=disasters.KINDS,
        help="begin those with this one; may be repeated",
    )
    parser.add_argument(
        "--unchecked-guesses",
        action="store_true",
        help="break the product, so that the fault 'late writes' must fail the campaign",
    )
    parser.add_argument("--minutes", type=float, default=60, help="fail if it takes longer")
    options = parser.parse_args(words)
    options.disasters = max(options.disasters, len(options.disaster))
    if options.disasters and not sites.exist():
        parser.error("--disasters needs a remote commit mode, as in postgres:remote-pipelined")
    by_kind = options.speculations is None
    for name, default in (("promotions", 50), ("aborts", 100), ("speculations", 0)):
        if getattr(options, name) is None:
            setattr(options, name, default if by_kind else 0)
    return options


if __name__ == "__main__":
    arguments = parse()
    try:
        campaign(arguments)
    except Failure as failure:
        for log in sorted(sandbox.STATE.glob("*/[md]*r.log")):
            print(f"\n{log.parent.name}/{log.name}:", *log.read_text().splitlines()[-40:], sep="\n")
        sys.exit(f"campaign: seed {arguments.seed}: {failure}")
