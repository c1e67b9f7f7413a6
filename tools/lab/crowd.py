"""Clients of mixed habits, whose reads and writes of a few keys must be linearizable."""

import itertools
import math
import random
import threading
import time
import uuid
from collections import Counter
from contextlib import contextmanager
from typing import Iterable, Iterator, NamedTuple, Optional

from .clients import ERRORS
from .habits import Habit, RoughClient, dial
from .linearizability import Operation, first_violation
from .sandbox import Failure, wait_until

UNCHECKED_KEY = "unchecked"


class Person(NamedTuple):
    name: str
    habit: Habit
    #: The longest rest between two turns, in seconds.
    rest: float
    share_of_writes: float = 0.5
    #: A turn uses one connection of the pool.
    pool: int = 1
    #: A turn opens the whole pool anew, uses each connection once, and closes them all.
    reconnects: bool = False
    #: If set, each connection draws its timeout from between the habit's and this.
    longest_timeout: Optional[float] = None


#: Some only read: their connections outlast the others', so they would find an old primary.
PATIENT = (
    *[Person("patient writer", Habit(), 0.1)] * 2,
    *[Person("patient reader", Habit(), 0.1, share_of_writes=0)] * 2,
)
IMPATIENT = (
    Person("hasty", Habit(timeout=0.1), 0.2, longest_timeout=0.5),
    Person("impatient", Habit(timeout=0.5), 0.2, longest_timeout=5),
    Person("resetting", Habit(timeout=0.1, resets=True), 0.3, longest_timeout=2),
    Person("half-closing", Habit(half_closes=True), 1, reconnects=True),
)
EVERYONE = (
    *PATIENT,
    *IMPATIENT,
    Person("pooled", Habit(), 4, pool=4),
    Person("slow reader", Habit(read_delay=0.2), 1, share_of_writes=0.2),
    Person("storm", Habit(timeout=3), 10, pool=12, reconnects=True),
)


class Crowd:
    """A context, in which each person works on a thread. For `url`, see dial()."""

    def __init__(
        self, people: Iterable[Person] = EVERYONE, seed: int = 0, url: Optional[str] = None
    ) -> None:
        #: When each write was acknowledged, by time.time().
        self.commits: list[float] = []
        #: Requests and logins, by person.
        self.answered: Counter[str] = Counter()
        self.failed: Counter[str] = Counter()
        self._people = list(people)
        self._url = url
        self._keys = [f"{uuid.uuid4().hex[:8]}-{key}" for key in "xyz"]
        self._operations: dict[int, Operation] = {}
        self._numbers = itertools.count(1)
        self._stopping = threading.Event()
        self._threads = [
            threading.Thread(
                target=self._work, args=(person, random.Random(f"{seed}/{n}")), daemon=True
            )
            for n, person in enumerate(self._people)
        ]

    def __enter__(self) -> "Crowd":
        client = dial(Habit(), self._url)
        client.create_table()
        client.close()
        for thread in self._threads:
            thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stopping.set()
        deadline = time.monotonic() + 5
        for thread in self._threads:
            thread.join(max(0, deadline - time.monotonic()))

    def _work(self, person: Person, dice: random.Random) -> None:
        pool: dict[int, RoughClient] = {}
        rest = 0.0
        while not self._stopping.wait(rest):
            rest = dice.uniform(0, person.rest)
            slots = range(person.pool) if person.reconnects else [dice.randrange(person.pool)]
            try:
                for slot in range(person.pool):
                    if slot not in pool:
                        pool[slot] = dial(self._habit_of(person, dice), self._url)
                for slot in slots:
                    self._request(pool[slot], person, dice)
                    self.answered[person.name] += 1
            except ERRORS:
                self.failed[person.name] += 1
                if slot in pool:
                    pool.pop(slot).close()
                # Or the sessions that it leaves behind would soon be all that the server allows.
                rest += dice.uniform(0, 1 if person.longest_timeout else 0.1)
            while person.reconnects and pool:
                pool.popitem()[1].close()
        for client in pool.values():
            client.close()

    @staticmethod
    def _habit_of(person: Person, dice: random.Random) -> Habit:
        if person.longest_timeout is None:
            return person.habit
        spread = person.longest_timeout / person.habit.timeout
        return person.habit._replace(timeout=person.habit.timeout * spread ** dice.random())

    def _request(self, client: RoughClient, person: Person, dice: random.Random) -> None:
        key, number, began = dice.choice(self._keys), next(self._numbers), time.monotonic()
        if dice.random() < person.share_of_writes:
            # Until it is acknowledged, it may take effect at any later time, or never.
            write = self._operations[number] = Operation(key, True, number, began, math.inf)
            client.put(key, number)
            self._operations[number] = write._replace(ended=time.monotonic())
            self.commits.append(time.time())
        elif person.habit.read_delay and dice.random() < 0.5:
            client.read_much()
        else:
            value = client.get(key)
            self._operations[number] = Operation(key, False, value, began, time.monotonic())

    @contextmanager
    def on_other_keys(self) -> Iterator[None]:
        """For a time whose writes may be lost. What is done to those keys is not checked."""
        checked, self._keys = self._keys, [UNCHECKED_KEY]
        yield
        self._keys = checked

    def wait_for_answers(self, count: int = 10) -> None:
        goal = self.answered.total() + count
        wait_until("the crowd to get answers", lambda: self.answered.total() >= goal)

    def verify(self) -> list[Operation]:
        """Raises Failure unless the history so far is linearizable. Returns it."""
        if not self._stopping.is_set() and not all(thread.is_alive() for thread in self._threads):
            raise Failure("a client of the crowd has crashed")
        history = [one for one in self._operations.copy().values() if one.key != UNCHECKED_KEY]
        if violation := first_violation(history):
            raise Failure(f"the history is not linearizable: {violation}")
        return history

    def summary(self) -> str:
        names = dict.fromkeys(person.name for person in self._people)
        return ", ".join(f"{name} {self.answered[name]}/{self.failed[name]}" for name in names)
