"""Gives a database a known amount of work to recover."""

import random

from ..clients import Postgres, SqlClient, connect
from ..sandbox import Failure

ROWS_IN_A_TRANSACTION = 500


def connect_sql() -> SqlClient:
    client = connect()
    if not isinstance(client, SqlClient):
        raise Failure("this needs PostgreSQL or MariaDB")
    return client


class Backlog:
    """Updates rows that are picked at random from a table like pgbench's accounts."""

    def __init__(self, rows: int) -> None:
        self._rows = rows
        self._dice = random.Random(1)
        client = connect_sql()
        if client.query("SELECT 1 FROM information_schema.tables WHERE table_name = 'account'"):
            return
        if isinstance(client, Postgres):
            # No checkpoint may shorten the recovery by chance.
            client.query("ALTER SYSTEM SET checkpoint_timeout = '1h'")
            client.query("ALTER SYSTEM SET max_wal_size = '2GB'")
            client.query("SELECT pg_reload_conf()")
            client.query(
                """CREATE TABLE account (id int, balance int, filler char(84))
                   WITH (fillfactor = 90, autovacuum_enabled = off)"""
            )
            client.query("INSERT INTO account SELECT generate_series(1, %s), 0, ''", rows)
            client.query("ALTER TABLE account ADD PRIMARY KEY (id)")
            client.query("VACUUM ANALYZE account")
        else:
            client.query("CREATE TABLE account (id int PRIMARY KEY, balance int, filler char(84))")
            client.query("SET sql_log_bin = 0")
            client.query(f"INSERT INTO account SELECT seq, 0, '' FROM seq_1_to_{rows:d}")

    def checkpoint(self) -> None:
        client = connect_sql()
        if isinstance(client, Postgres):
            client.query("CHECKPOINT")
        else:
            client.query("FLUSH TABLES account FOR EXPORT")
            client.query("UNLOCK TABLES")

    def build(self, updates: int) -> None:
        """Leaves that many updates in the log after the last checkpoint."""
        self.checkpoint()
        client = connect_sql()
        for _ in range(updates // ROWS_IN_A_TRANSACTION):
            rows = tuple(self._dice.sample(range(1, self._rows + 1), ROWS_IN_A_TRANSACTION))
            client.query("UPDATE account SET balance = balance + 1 WHERE id IN %s", rows)
