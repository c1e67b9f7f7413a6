"""Debian's Patroni, with a standby, as a contender.

It has every advantage: local disks, asynchronous replication, and a client that already knows which
server will take over.
"""

import json
import os
import random
import signal
import time
from contextlib import contextmanager
from typing import Iterator

from .. import sandbox
from ..clients import ERRORS, Postgres, first_write
from ..load import Ledger
from ..sandbox import ADDRESS, STATE, Json, run, wait_until

PORT = 5433
ETCD = f"{ADDRESS['control']}:2379"
SETTINGS = {
    "patroni-defaults": {"ttl": 30, "loop_wait": 10, "retry_timeout": 10},
    # The least that its manual allows.
    "patroni-fastest-documented": {"ttl": 20, "loop_wait": 1, "retry_timeout": 3},
    # Version 3.0 does not enforce that. This is the least that keeps ttl >= loop + 2 * retry.
    "patroni-fastest": {"ttl": 3, "loop_wait": 1, "retry_timeout": 1},
}


def _start_etcd() -> None:
    if sandbox.pids("control", "^etcd"):
        return
    sandbox.spawn(
        "control",
        "etcd",
        "etcd",
        "--data-dir=/run/etcd",
        "--enable-v2",
        f"--listen-client-urls=http://{ETCD}",
        f"--advertise-client-urls=http://{ETCD}",
    )


def _configuration(scope: str, host: str, settings: Json) -> Json:
    login = {"password": os.environ["PGPASSWORD"]}
    return {
        "scope": scope,
        "name": host,
        "restapi": dict.fromkeys(("listen", "connect_address"), f"{ADDRESS[host]}:8008"),
        "etcd": {"host": ETCD},
        "watchdog": {"mode": "off"},
        "bootstrap": {
            "dcs": settings,
            "initdb": ["data-checksums", "no-sync", {"locale": "C"}],
            "pg_hba": ["host all all all scram-sha-256", "host replication all all scram-sha-256"],
        },
        "postgresql": {
            **dict.fromkeys(("listen", "connect_address"), f"{ADDRESS[host]}:{PORT}"),
            "data_dir": "/run/patroni/data",
            "pgpass": "/run/patroni/pgpass",
            "basebackup": ["no-sync", {"checkpoint": "fast"}],
            "parameters": {"unix_socket_directories": "/run/patroni"},
            "authentication": {
                "superuser": {"username": "postgres", **login},
                "replication": {"username": "replicator", **login},
            },
        },
    }


@contextmanager
def _member(scope: str, host: str, settings: Json) -> Iterator[None]:
    run("install", "--directory", "--owner=postgres", "/run/patroni", on=host)
    (STATE / host / "run/patroni/config.yml").write_text(
        json.dumps(_configuration(scope, host, settings))
    )
    start = """cd /run/patroni && export HOME=$PWD &&
        unset PGHOST PGPORT PGUSER PGDATABASE PGPASSWORD PYTHONPATH &&
        exec setpriv --reuid=postgres --regid=postgres --clear-groups patroni config.yml"""
    sandbox.spawn(host, "patroni", "sh", "-c", start)
    yield

    def none_left() -> bool:
        pids = sandbox.pids(host, "bin/patroni|^postgres|bin/postgres")
        for pid in pids:
            try:
                os.kill(pid, signal.SIGKILL)
            except ProcessLookupError:
                pass
        return not pids

    wait_until("Patroni to end", none_left)
    run("rm", "-rf", "/run/patroni", on=host)


def _holds(host: str, query: str) -> bool:
    try:
        return bool(Postgres(host=ADDRESS[host], port=PORT).query(query))
    except ERRORS:
        return False


def outage(contender: str, leader: str, standby: str) -> float:
    settings = SETTINGS[contender]
    scope = f"run{time.time_ns()}"
    _start_etcd()
    with _member(scope, leader, settings):
        wait_until("Patroni's leader", lambda: _holds(leader, "SELECT 1 FROM pg_user OFFSET 1"))
        with _member(scope, standby, settings):
            # Not the leader's view, in which pg_basebackup streams too.
            streaming = "SELECT 1 FROM pg_stat_wal_receiver WHERE status = 'streaming'"
            wait_until("Patroni's standby", lambda: _holds(standby, streaming))
            with Ledger(lambda: Postgres(host=ADDRESS[leader], port=PORT)) as ledger:
                ledger.wait_for_rows(100)
                time.sleep(random.uniform(0, settings["loop_wait"]))  # Anywhere in its cycle.
                with sandbox.unplugged(leader):
                    return first_write(ADDRESS[standby], PORT) - ledger.acknowledged[-1][1]
