"""The campaign's losses of a site. The sandbox's own service and a group go through each."""

import errno
import os
import random
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from typing import Callable, Iterator, Sequence

from .. import link, sandbox, sites
from ..crowd import Crowd
from ..load import Ledger
from ..nemesis import Fault, node_fault, partitioned, site_destroyed, some_directions
from ..sandbox import Failure, Json, attempt, run
from ..services import CONFIG, reload_monitors, route_inside
from ..sites import SITES
from .chain import Chain
from .rounds import Rounds, deck
from .witness import Round

#: A copy that has this much to send, at this rate, lasts until the site is lost.
BALLAST_MIB, SLOW_COPY = 24, "256KiB"


class Disasters:
    """The sleeps in here are the faults' lengths, and wait for nothing."""

    def __init__(
        self, dice: random.Random, rounds: Rounds, ledger: Ledger, crowd: Crowd, chain: Chain
    ) -> None:
        self._dice, self._rounds, self._ledger = dice, rounds, ledger
        self._crowd, self._chain = crowd, chain
        self._name = sandbox.service()["name"]
        self._active = "first"

    def play(self, count: int, wanted: Sequence[str]) -> None:
        """The first site is active again at the end."""
        names = deck(self._dice, KINDS)
        for number in range(count):
            began = time.monotonic()
            self._settle()
            name = wanted[number] if number < len(wanted) else next(names)
            self._rounds.faults[name] += 1
            print(f"disaster {number + 1}, at the {self._active} site: {name}", end="")
            self._rounds.close(Round(name, *KINDS[name](self), time.time()))
            print(f" ({time.monotonic() - began:.0f} s)")
        self._settle()
        if self._active != "first":
            self._move("switchover")
            self._settle()
        self._chain.verify()

    def _wait_for(self, what: str, holds: Callable[[Json], bool]) -> None:
        def reached() -> bool:
            time.sleep(0.2)  # The status costs processor time, which the recovery needs.
            return holds(sandbox.status())

        try:
            sandbox.wait_until(what, reached, 240)
        except Failure as failure:
            raise Failure(f"{failure}: {sandbox.status()}") from None

    def _settle(self) -> None:
        self._wait_for(
            "both sites to be ready",
            lambda now: all(site["leader"] for site in now["sites"])
            and all(host["up"] and not host["problems"] for host in now["hosts"])
            and all(sites.is_protected(one) for one in now["services"])
            and all(one["site"] == self._active for one in now["services"]),
        )
        route_inside()  # A host that has restarted has forgotten it.
        self._ledger.wait_for_rows(3)
        self._chain.ledger.wait_for_rows(3)

    def _move(self, verb: str, *options: str) -> None:
        """The options are for the sandbox's own service."""
        with ThreadPoolExecutor() as threads:
            group = threads.submit(run, "specreds", verb, self._chain.front, "--to-site")
            run("specreds", verb, self._name, "--to-site", *options)
            group.result()
        self._active = sites.other(self._active)

    def _promote(self, *options: str) -> tuple[float, float]:
        """Returns when it began and ended."""
        time.sleep(self._dice.uniform(0, 1.5))  # The operator's reaction.
        due = time.time()
        self._move("failover", *options)
        promoted = time.time()
        print(f": all {self._ledger.verify()} + {self._chain.verify()} rows are there", end="")
        return due, promoted

    def _during(self, fault: Fault) -> tuple[float, float]:
        with fault:
            return self._promote()

    def _site_fault(self, verb: str) -> Fault:
        return node_fault(verb, SITES[self._active].target)

    def _lone_host(self, service: Json, directions: tuple[str, ...]) -> Fault:
        return partitioned(
            service["primary"], (SITES[sites.other(self._active)].storage,), directions
        )

    def _one_way_cut(self) -> tuple[float, float]:
        return self._during(link.one_way_cut(self._dice.choice(list(SITES))))

    def _cut_of_a_thin_link(self) -> tuple[float, float]:
        with link.thin_link(self._dice.choice([2, 4, 16])):
            self._ledger.wait_for_rows()
            time.sleep(self._dice.uniform(0, 2))
            return self._during(self._site_fault("cut"))

    def _cut_after_a_lone_host(self) -> tuple[float, float]:
        before = sandbox.service(self._name)
        with self._lone_host(before, some_directions(self._dice)):
            sandbox.wait_for_state("healthy", self._name, after=before["serial"], seconds=60)
            self._ledger.verify()
            # remote-async has carried on unprotected meanwhile.
            self._wait_for("the replica", lambda now: sites.is_protected(now["services"][0]))
            return self._during(self._site_fault("cut"))

    def _cut_after_a_member(self) -> tuple[float, float]:
        """The back's last write gets to the other site, and its cause does not."""
        with self._lone_host(sandbox.service(self._chain.front), ("output",)):
            time.sleep(self._dice.uniform(0.3, 1))
            return self._during(self._site_fault("cut"))

    @contextmanager
    def _slow_copies(self) -> Iterator[None]:
        original = CONFIG.read_text()
        CONFIG.write_text(original.replace("commit =", f'copy_rate = "{SLOW_COPY}"\ncommit =', 1))
        run("specreds", "check-config")
        reload_monitors()
        yield
        CONFIG.write_text(original)
        reload_monitors()

    def _loss_during_a_copy(self) -> tuple[float, float]:
        """The copy is the one that follows a promotion. The group's has ended by then."""

        def is_due(now: Json) -> bool:
            own, *members = now["services"]
            if sites.is_protected(own):
                raise Failure("the copy has ended, though it should be slow")
            copying = own["replication"] and own["replication"]["state"] == "copying"
            return bool(copying) and all(map(sites.is_protected, members))

        with self._crowd.on_other_keys(), self._slow_copies():
            self._crowd.wait_for_answers()
            with node_fault("cut", "link"):
                unprotected_from, _ = self._promote()
                ballast = sandbox.STATE / "control" / "ballast"
                ballast.write_bytes(os.urandom(BALLAST_MIB << 20))
                sandbox.file_writer(self._name, ballast)()
            self._wait_for("the copy to be under way", is_due)
            with site_destroyed():  # --force is only for a site that is gone for good.
                refusal = attempt("specreds", "failover", self._name, "--to-site")
                if refusal.returncode != errno.ENODATA:
                    raise Failure(f"a half-copied replica was not refused: {refusal}")
                self._ledger.write_off(unprotected_from)
                return self._promote("--force")


#: The standby is promoted during each. The other site lives on in every kind of cut.
KINDS: dict[str, Callable[[Disasters], tuple[float, float]]] = {
    "crash of the site": lambda one: one._during(one._site_fault("crash")),
    "destruction of the site": lambda one: one._during(site_destroyed()),
    "cut of the site": lambda one: one._during(one._site_fault("cut")),
    "cut between the sites": lambda one: one._during(node_fault("cut", "link")),
    "promotion with nothing wrong": lambda one: one._during(nullcontext()),
    "one-way cut": Disasters._one_way_cut,
    "cut of a thin link": Disasters._cut_of_a_thin_link,
    "cut after a lone host": Disasters._cut_after_a_lone_host,
    "cut after a member": Disasters._cut_after_a_member,
    "loss during a copy": Disasters._loss_during_a_copy,
}
