"""Clients that keep a service busy through its failures."""

import subprocess
import threading
import time
import uuid
from concurrent.futures import ThreadPoolExecutor
from typing import Callable, Optional

from .clients import ERRORS, Client, Postgres, connect
from .sandbox import Failure, wait_until


def read_keys(connector: Callable[[], Client]) -> set[str]:
    def read() -> Optional[list[set[str]]]:
        try:
            return [connector().keys()]
        except ERRORS as error:  # Replies may be held for longer than a client waits.
            print(f"\nreading the ledger again after: {str(error).strip()}")
            return None

    return wait_until("the ledger to be read", read)[0]


class Ledger:
    """Inserts row after row, and remembers each one that was acknowledged."""

    def __init__(self, connector: Callable[[], Client] = connect) -> None:
        self.acknowledged: list[tuple[str, float]] = []  # With the time.
        self.connections_lost = 0
        self._connect = connector
        self._written_off: set[str] = set()
        self._prefix = uuid.uuid4().hex[:8]
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._insert, daemon=True)

    def __enter__(self) -> "Ledger":
        self._connect().create_table()
        self._thread.start()
        self.wait_for_rows()
        return self

    def __exit__(self, *_: object) -> None:
        self._stopping.set()
        self._thread.join(5)

    def _insert(self) -> None:
        client: Optional[Client] = None
        number = 0
        while not self._stopping.wait(0.01):
            number += 1
            key = f"{self._prefix}-{number}"
            try:
                client = client or self._connect()
                client.put(key, number)
                self.acknowledged.append((key, time.time()))
            except ERRORS:
                self.connections_lost += client is not None
                client = None

    def wait_for_rows(self, count: int = 10) -> None:
        goal = len(self.acknowledged) + count
        wait_until("the ledger to get new rows", lambda: len(self.acknowledged) >= goal)

    def longest_gap(self, since: float) -> tuple[float, float]:
        """When the longest wait for an acknowledgement since then began and ended."""
        times = [at for _, at in self.acknowledged]
        gaps = [gap for gap in zip(times, times[1:]) if gap[1] > since]
        return max(gaps, key=lambda gap: gap[1] - gap[0])

    def write_off(self, since: float) -> None:
        """The rows that were acknowledged between then and now may be lost."""
        self._written_off |= {key for key, at in list(self.acknowledged) if at >= since}

    def verify(self) -> int:
        """Raises Failure unless every acknowledged row is there. Returns how many that is."""
        self.wait_for_rows(1)
        expected = {key for key, _ in list(self.acknowledged)} - self._written_off
        if lost := expected - read_keys(self._connect):
            raise Failure(f"{len(lost)} acknowledged rows are lost, such as {min(lost)}")
        return len(expected)


class Pgbench:
    """Runs pgbench, and runs it again whenever it loses its connections."""

    def __init__(self, clients: int = 4) -> None:
        self.restarts = 0
        self._command = ["pgbench", "--no-vacuum", "--time=3600", f"--client={clients}"]
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._repeat, daemon=True)

    def __enter__(self) -> "Pgbench":
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stopping.set()
        self._thread.join()

    def _repeat(self) -> None:
        while not self._stopping.is_set():
            process = subprocess.Popen(
                self._command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
            )
            while process.poll() is None and not self._stopping.wait(0.1):
                pass
            process.kill()
            process.wait()
            self.restarts += 1


class Newcomers:
    """Opens a connection every 100 ms, each with a minute's patience, and counts the refusals."""

    def __init__(self) -> None:
        self.served = 0
        self.refusals: list[str] = []
        self._lock = threading.Lock()
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._arrive, daemon=True)

    def __enter__(self) -> "Newcomers":
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stopping.set()
        self._thread.join()

    def _arrive(self) -> None:
        # PostgreSQL takes 100 connections, and all that wait get to it at once.
        with ThreadPoolExecutor(64) as threads:
            while not self._stopping.wait(0.1):
                threads.submit(self._connect)

    def _connect(self) -> None:
        try:
            Postgres(connect_timeout=60).connection.close()
            with self._lock:
                self.served += 1
        except ERRORS as error:
            self.refusals.append(str(error).strip())
