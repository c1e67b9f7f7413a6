"""Stopping a process for a while, as a machine that stalls would."""

import os
import signal
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Iterator

from .sandbox import wait_until


def freeze(pid: int) -> None:
    """Stops every thread. After kill() alone, they work on until one has taken the signal."""

    def stopped() -> bool:
        states = set()
        for thread in Path(f"/proc/{pid}/task").iterdir():
            with suppress(FileNotFoundError, ProcessLookupError):
                states.add((thread / "stat").read_text().rpartition(")")[2].split()[0])
        # A thread that is blocked in the kernel stops on its way out.
        return "T" in states and states <= {"T", "D", "X", "Z"}

    os.kill(pid, signal.SIGSTOP)
    wait_until(f"process {pid} to stop", stopped)


@contextmanager
def frozen(pid: int) -> Iterator[None]:
    freeze(pid)
    try:
        yield
    finally:
        os.kill(pid, signal.SIGCONT)
