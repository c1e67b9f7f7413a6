"""A group of two SQLite services under load. The front stores a row, and then passes it on."""

from contextlib import contextmanager
from functools import partial
from typing import Iterator

from ..load import Ledger, read_keys
from ..sandbox import Failure
from ..services import Services


class Chain:
    def __init__(self, services: Services) -> None:
        self.services = services
        self.names = self.front, self.back = services.add_chain("tier", "remote-pipelined", 2)
        self.ledger = Ledger(partial(services.sqlite, self.front))

    def verify(self) -> int:
        """Raises Failure for a lost row, or an effect without its cause. Returns the rows."""
        rows = self.ledger.verify()
        acknowledged = {key for key, _ in list(self.ledger.acknowledged)}
        # In this order, a row that is being written cannot be seen at the back alone.
        effects = read_keys(partial(self.services.sqlite, self.back))
        causes = read_keys(partial(self.services.sqlite, self.front))
        if lost := acknowledged - effects:
            raise Failure(f"{self.back} has lost {len(lost)} acknowledged rows: {min(lost)}")
        if orphans := effects - causes:
            raise Failure(f"{self.back} has {len(orphans)} rows that {self.front} lacks")
        return rows


@contextmanager
def running_chain() -> Iterator[Chain]:
    with Services() as services:
        chain = Chain(services)
        services.start()
        with chain.ledger:
            yield chain
        for name in chain.names:
            services.sqlite(name).check_integrity()
