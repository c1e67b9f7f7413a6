"""How long an adoption stops a large PostgreSQL. See docs/benchmarks.md."""

import argparse
import os
import time

from ..clients import Postgres
from ..load import Ledger
from ..sandbox import ADDRESS, attempt, run, wait_until
from .report import result, show

HOST, PORT = "host1", 15432


def measure(scale: int) -> dict[str, float]:
    run("specreds", "pause")
    options = ("--name=old", f"--publish={PORT}:5432", "--env=POSTGRES_PASSWORD")
    image = "specreds-like-official-postgres"
    secret = {"POSTGRES_PASSWORD": os.environ["PGPASSWORD"]}
    run("docker", "run", "--detach", *options, image, on=HOST, env=secret)
    place = ("--host", ADDRESS[HOST], "--port", PORT)
    wait_until("the database", lambda: not attempt("pg_isready", *place).returncode)
    run("pgbench", *place, "--initialize", "--init-steps=dtGvp", "--scale", scale, timeout=3600)
    run("psql", *place, "--command=CHECKPOINT", timeout=600)
    with Ledger(lambda: Postgres(host=ADDRESS[HOST], port=PORT)) as ledger:
        [(size,)] = Postgres(host=ADDRESS[HOST], port=PORT).query(
            "SELECT pg_database_size('postgres') + sum(size) FROM pg_ls_waldir()"
        )
        print(f"It has {size / 2**30:.1f} GiB.")
        began = time.time()
        run("specreds", "adopt", "old", "--host", HOST, "--disk", "rbd/adopted", timeout=7200)
        ended = time.time()
    return {
        "the whole command": ended - began,
        "after the stop": ended - ledger.acknowledged[-1][1],
    }


def main() -> None:
    parser = argparse.ArgumentParser(prog="tools/bench-adopt", description=__doc__)
    parser.add_argument("--scale", type=int, default=100, help="pgbench's; each is 15 MiB")
    times = measure(parser.parse_args().scale)
    whole = [times["the whole command"]]
    rows = [
        result("adoption", "PostgreSQL", part, "s", [one], whole) for part, one in times.items()
    ]
    show({"results": rows, "plots": []}, "adoption", None)


if __name__ == "__main__":
    main()
