"""Records the I/O of a real recovery, from the mount until the first acknowledged write."""

import argparse
import sys
from pathlib import Path

from .. import engine, sandbox
from ..clients import first_write
from ..load import Ledger
from ..sandbox import ADDRESS, HOSTS, STATE, Failure, run
from .backlog import Backlog


def record(rows: int, updates: int) -> str:
    """Returns a fio log. It leaves the service paused, and its host crashed."""
    sandbox.settle()
    Backlog(rows).build(updates)
    service = sandbox.settle()
    definition = engine.definition_of(service)
    run("specreds", "pause")
    with Ledger():
        sandbox.fault("crash", service["primary"])
    host = next(host for host in HOSTS if host != service["primary"])
    trace = STATE / "recovery.iolog"
    device = run(
        "rbd", "super", "--final", service["name"], on=host, env={"SPECREDS_TRACE": str(trace)}
    )
    run("mount", "--mkdir", device, "/run/traced", on=host)
    engine.start(host, "traced", definition, {"Type": "bind", "Source": "/run/traced"})
    first_write(ADDRESS[host])
    text = trace.read_text()
    return text[: text.rindex("\n") + 1]  # The database is still running.


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="tools/record-trace SERVICE", description=__doc__)
    parser.add_argument("output", type=Path, help="where to write the fio log")
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--updates", type=int, default=3_000, help="since the last checkpoint")
    options = parser.parse_args()
    try:
        options.output.write_text(record(options.rows, options.updates))
    except Failure as failure:
        sys.exit(f"record-trace: {failure}")
