import os
import signal
from contextlib import contextmanager, suppress
from pathlib import Path

from lab.sandbox import wait_until


def freeze(pid):
    """Stops every thread. After kill() alone, they work on until one has taken the signal."""

    def stopped():
        states = set()
        for thread in Path(f"/proc/{pid}/task").iterdir():
            with suppress(FileNotFoundError, ProcessLookupError):
                states.add((thread / "stat").read_text().rpartition(")")[2].split()[0])
        # A thread that is blocked in the kernel stops on its way out.
        return "T" in states and states <= {"T", "D", "X", "Z"}

    os.kill(pid, signal.SIGSTOP)
    wait_until(f"process {pid} to stop", stopped)


@contextmanager
def frozen(pid):
    freeze(pid)
    try:
        yield
    finally:
        os.kill(pid, signal.SIGCONT)
