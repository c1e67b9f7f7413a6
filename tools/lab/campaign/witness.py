"""Holds the service and its status against what clients saw. All times are time.time()'s."""

import bisect
import math
import threading
import time
from typing import Callable, NamedTuple, Optional, Sequence

from .. import sandbox
from ..sandbox import Failure, Json

#: A status that took longer than this to come said nothing meanwhile.
SILENCE = 5

RETURN = "from a fault, or its mending, until a commit"
FALSE_HEALTH = "healthy while no client could commit"
FALSE_ALARM = "not healthy though all was mended and clients committed"
#: In seconds. They leave room for a machine with two busy cores.
BOUNDS = {RETURN: 60, FALSE_HEALTH: 15, FALSE_ALARM: 45}


class Sample(NamedTuple):
    at: float
    state: str


class Round(NamedTuple):
    fault: str
    #: From when the service could return: the fault if it is left in place, or else its mending.
    due: float
    #: Earlier commits prove nothing, since they may be the failing primary's last.
    proof_from: float
    mended: float


def first_after(commits: Sequence[float], moment: float) -> float:
    index = bisect.bisect_left(commits, moment)
    return commits[index] if index < len(commits) else math.inf


def false_health(samples: Sequence[Sample], commits: Sequence[float]) -> float:
    """The longest run of healthy samples with no commit among them."""
    longest, previous = 0.0, -math.inf
    began: Optional[float] = None
    for at, state in samples:
        if state != "healthy":
            began = None
        elif began is None or at - previous > SILENCE or first_after(commits, began) <= at:
            began = at
        else:
            longest = max(longest, at - began)
        previous = at
    return longest


def false_alarm(samples: Sequence[Sample], commits: Sequence[float], mended: float) -> float:
    """From the first commit after the mending until the status was healthy."""
    served = first_after(commits, mended)
    healthy = [at for at, state in samples if at >= served and state == "healthy"]
    return healthy[0] - served if healthy else math.inf


def judge(played: Round, samples: Sequence[Sample], commits: Sequence[float]) -> dict[str, float]:
    """Raises Failure if the round broke a bound. Returns its figure for each."""
    figures = {
        RETURN: first_after(commits, played.proof_from) - played.due,
        FALSE_HEALTH: false_health(samples, commits),
        FALSE_ALARM: false_alarm(samples, commits, played.mended),
    }
    for what, seconds in figures.items():
        if seconds > BOUNDS[what]:
            raise Failure(f"{played.fault}: {seconds:.1f} s {what}; the bound is {BOUNDS[what]} s")
    return figures


class Witness:
    """A context, in which the status is noted at least once a second."""

    def __init__(self, commits_since: Callable[[float], list[float]]) -> None:
        self.worst = {what: (0.0, "") for what in BOUNDS}
        self._commits_since = commits_since
        self._samples: list[Sample] = []
        self._since = self._asked = time.time()
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._watch, daemon=True)

    def __enter__(self) -> "Witness":
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stopping.set()
        self._thread.join(60)

    def _watch(self) -> None:
        while not self._stopping.wait(0.5):
            if time.time() - self._asked > 0.5:
                self.service()

    def service(self) -> Json:
        self._asked = time.time()
        now = sandbox.service()
        self._samples.append(Sample(time.time(), now["state"]))
        return now

    def close_round(self, played: Round) -> None:
        if not self._thread.is_alive():
            raise Failure("the status could not be read")
        samples, self._samples = self._samples, []
        figures = judge(played, sorted(samples), sorted(self._commits_since(self._since)))
        self._since = time.time()
        for what, seconds in figures.items():
            self.worst[what] = max(self.worst[what], (seconds, played.fault))
