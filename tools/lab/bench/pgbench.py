"""How much work pgbench gets done: on a cache that a crash has emptied, and in steady state."""

import math
import re
import time
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Optional

from .. import sandbox
from ..clients import ERRORS, Postgres
from ..sandbox import Failure, attempt, run, wait_until

SCALE = 60
WINDOW_SECONDS = 30
STEADY_SECONDS = 30
#: The rate after a checkpoint and a rest is twice the steady one, for about this long.
RUN_UP_SECONDS = 20
BLOCKLIST_SECONDS = 30

#: When a stretch of time ended, and the transactions a second in it.
Rates = list[tuple[float, float]]


def cache_tables() -> None:
    if not Postgres().query("SELECT 1 FROM pg_tables WHERE tablename = 'pgbench_accounts'"):
        run("pgbench", "--initialize", "--init-steps=dtGvp", "--scale", SCALE, timeout=1800)
    Postgres().query("CREATE EXTENSION IF NOT EXISTS pg_prewarm")
    for relation in ("pgbench_accounts", "pgbench_accounts_pkey"):
        Postgres().query("SELECT pg_prewarm(%s, 'read')", relation)
    Postgres().query("CHECKPOINT")


def rates(seconds: float, *options: str) -> Rates:
    words = ("pgbench", "--no-vacuum", "--client=8", "--progress=1", "--progress-timestamp")
    # It does not always report its last second.
    report = attempt(*words, f"--time={math.ceil(seconds) + 1}", *options, timeout=seconds + 120)
    found = re.findall(r"^progress: (\S+) s, (\S+) tps", report.stderr, re.M)
    if report.returncode != 0 or not found:
        raise Failure(f"pgbench failed: {report.stderr[-500:]}")
    return [(float(at), float(rate)) for at, rate in found]


def work(samples: Rates, since: float, until: float) -> float:
    """The transactions between two times."""
    return sum(rate * max(0, min(at, until) - max(at - 1, since)) for at, rate in samples)


def around_a_crash() -> tuple[float, list[tuple[float, float]]]:
    """The work after a crash as a share of that before it, and the rates by time since then."""

    def answers() -> Optional[Postgres]:
        try:
            return Postgres()
        except ERRORS:
            return None

    before = sandbox.settle()
    cache_tables()
    sandbox.drop_osd_caches()
    earlier = rates(WINDOW_SECONDS, "--select-only")
    with sandbox.unplugged(before["primary"]):
        crashed = time.time()
        wait_until("the new primary", answers)
        left = crashed + WINDOW_SECONDS - time.time()
        later = rates(left, "--select-only") if left > 0 else []
        sandbox.fault("crash", before["primary"])
    sandbox.fault("restart", before["primary"])
    ended = earlier[-1][0]
    share = work(later, crashed, crashed + WINDOW_SECONDS) / work(
        earlier, ended - WINDOW_SECONDS, ended
    )
    return share, [(at - crashed, rate) for at, rate in [*earlier, (crashed, 0), *later]]


def fences_under_load(seconds: float) -> int:
    """How many entries Ceph's blocklist gains while pgbench fills the cores, and nothing fails."""

    def entries() -> set[str]:
        listing = run("ceph", "osd", "blocklist", "ls")
        return {line.split()[0] for line in listing.splitlines() if line}

    sandbox.settle()
    cache_tables()
    before = entries()
    seen = set()
    options = ("--client=32", "--jobs=2", "--builtin=select-only@9", "--builtin=tpcb-like@1")
    with ThreadPoolExecutor() as pool:
        load = pool.submit(rates, seconds, *options)
        # The drivers take old entries off again, so one look at the end would miss some.
        while not wait([load], timeout=BLOCKLIST_SECONDS).done:
            seen |= entries()
        load.result()
    return len((seen | entries()) - before)


def steady_writes() -> float:
    """Transactions a second of pgbench's usual script, which is three updates and an insert."""
    sandbox.settle()
    cache_tables()
    samples = rates(RUN_UP_SECONDS + STEADY_SECONDS)
    return work(samples, samples[-1][0] - STEADY_SECONDS, samples[-1][0]) / STEADY_SECONDS
