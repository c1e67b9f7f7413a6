"""The campaign's rounds. Each breaks something, mends it, and ends with the service healthy."""

import random
import time
from collections import Counter
from typing import Callable, Iterable, Iterator, Optional

from .. import nemesis, sites
from ..load import Ledger
from ..sandbox import Failure, Json
from . import harmless
from .witness import Round, Witness

SHARE_OF_HARMLESS = 0.07
SHARE_WITH_SIDE_FAULT = 0.12
#: After a few false alarms a leader waits up to 8 s before it speculates. The next starts afresh.
BRIEF_FAULTS_A_LEADER = 4


def deck(dice: random.Random, names: Iterable[str]) -> Iterator[str]:
    """Every name comes once before any comes again."""
    cards = list(names)
    while True:
        yield from dice.sample(cards, len(cards))


class Rounds:
    """The sleeps in here are the faults' lengths, and wait for nothing."""

    def __init__(
        self, dice: random.Random, ledger: Ledger, witness: Witness, hurried: bool
    ) -> None:
        self.faults: Counter[str] = Counter()
        self._dice, self._ledger, self._witness = dice, ledger, witness
        self._hurried, self._brief_faults = hurried, 0
        self._side_makers = {
            **nemesis.MEANWHILE,
            **(nemesis.MEANWHILE_WITH_SITES if sites.exist() else {}),
        }
        self._side_faults = deck(dice, self._side_makers)
        self._harmless = deck(dice, harmless.FAULTS)
        self._latest = self._wait_until_healthy()

    def play(self, wanted: Optional[str] = None) -> None:
        """A fault that is asked for comes alone, and at its longest."""
        dice = self._dice
        if wanted in harmless.FAULTS:
            self._play_harmless(str(wanted), length=1)
        elif wanted:
            self._play_harmful(wanted, brief=False, side=None)
        elif dice.random() < SHARE_OF_HARMLESS:
            self._play_harmless(next(self._harmless), length=dice.random() ** 2)
        else:
            faults = nemesis.OF_THE_PRIMARY
            [name] = dice.choices(list(faults), [fault.weight for fault in faults.values()])
            side = next(self._side_faults) if dice.random() < SHARE_WITH_SIDE_FAULT else None
            self._play_harmful(name, dice.random() < faults[name].share_of_brief, side)

    def _play_harmful(self, name: str, brief: bool, side: Optional[str]) -> None:
        dice, before = self._dice, self._latest
        host = before["primary"]
        self.faults.update([name, side] if side else [name])
        title = f"{'brief ' if brief else ''}{name} of {host}" + (f", with {side}" if side else "")
        print(title, end="")

        def noticed(now: Json) -> bool:
            return bool(_replaced(before, now) or brief and now["backup"])

        due = time.time()
        with nemesis.OF_THE_PRIMARY[name].make(dice, host):
            if side:
                time.sleep(dice.uniform(0, 2.5))
                with self._side_makers[side](dice, host):
                    longest = 10 if side in ("monitor pause", "full pool") else 2
                    time.sleep(dice.uniform(0.2, 1) * longest)
                due = time.time()
            self._wait_for("the monitor to act", noticed)
            proof_from = time.time()
            if brief:
                time.sleep(dice.uniform(0, 0.8))
            else:
                self._ledger.wait_for_rows(1)
        mended = time.time()
        if brief:
            due = proof_from = mended
        self.close(Round(title, due, proof_from, mended))
        self._brief_faults += brief
        if self._hurried and self._brief_faults == BRIEF_FAULTS_A_LEADER:
            self._hand_over()

    def _hand_over(self) -> None:
        before, self._brief_faults = self._latest, 0
        self.faults["change of leader"] += 1
        print(", then a change of leader", end="")
        nemesis.hand_over()
        now = time.time()
        self.close(Round("change of leader", now, now, now))
        if _replaced(before, self._latest):
            raise Failure(f"a change of leader cost the primary its place: {self._latest}")

    def _play_harmless(self, name: str, length: float) -> None:
        before, fault = self._latest, harmless.FAULTS[name]
        shortest, longest = fault.seconds
        seconds = shortest + length * (longest - shortest)
        self.faults[name] += 1
        title = f"{name} for {seconds:.0f} s"
        print(title, end="")

        def kept(now: Json) -> bool:
            if _replaced(before, now):
                raise Failure(f"{name} cost a primary that was well its place: {now}")
            return True

        def reported(now: Json) -> bool:
            if fault.words:
                return kept(now) and any(fault.words in problem for problem in now["problems"])
            return kept(now) and not set(now["problems"]) <= set(before["problems"])

        with fault.make(self._dice, before["primary"]):
            if fault.words is not None:
                self._wait_for(f"the status to report the {name}", reported, 30)
            time.sleep(seconds)
            if fault.clients_commit:
                self._wait_for(
                    "the service to be left alone",
                    lambda now: kept(now) and now["state"] in fault.states,
                )
                self._ledger.wait_for_rows()
        mended = time.time()
        self.close(Round(title, mended, mended, mended))
        kept(self._latest)
        if fault.words is not None:
            self._latest = self._wait_for(
                "the report to go", lambda now: _well(now) and not reported(now), 45
            )

    def close(self, played: Round) -> None:
        before = self._latest
        # The first of them may have been acknowledged just before the mending.
        self._ledger.wait_for_rows(2)
        self._latest = self._wait_until_healthy()
        self._witness.close_round(played)
        # Reading them all is slow, and a row that is lost stays lost until the campaign's end.
        if _replaced(before, self._latest):
            self._ledger.verify()

    def _wait_until_healthy(self) -> Json:
        return self._wait_for("the service to be healthy", _well)

    def _wait_for(self, what: str, holds: Callable[[Json], bool], seconds: float = 120) -> Json:
        deadline = time.monotonic() + seconds
        while not holds(now := self._witness.service()):
            if time.monotonic() > deadline:
                raise Failure(f"gave up after {seconds} s waiting for {what}: {now}")
            time.sleep(0.1)
        return now


def _well(now: Json) -> bool:
    return bool(now["state"] == "healthy")


def _replaced(before: Json, now: Json) -> bool:
    # While Ceph is out of reach, the status knows no serial.
    return bool((now["serial"] or 0) > before["serial"])
