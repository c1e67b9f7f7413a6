"""One small interface to each example service: a table of integers by key."""

import http.client
import os
import time
from abc import ABC, abstractmethod
from typing import Any, Optional
from urllib.parse import quote, urlsplit

import psycopg2
import pymysql
import redis

from .sandbox import Failure, run, wait_until

#: What a call raises when its connection is lost. Its outcome is then unknown.
ERRORS = (OSError, http.client.HTTPException, psycopg2.Error, pymysql.Error, redis.RedisError)


class Client(ABC):
    """One connection. Each call is one transaction."""

    @abstractmethod
    def put(self, key: str, value: int) -> None:
        """Returns once it is acknowledged."""

    @abstractmethod
    def get(self, key: str) -> Optional[int]:
        """None if there is no such key."""

    @abstractmethod
    def keys(self) -> set[str]:
        """Every key that is stored."""

    @abstractmethod
    def check_integrity(self) -> None:
        """Runs the database's own check, and raises Failure for damage."""

    def create_table(self) -> None:
        """Does nothing if it exists."""


class SqlClient(Client):
    connection: Any
    upsert: str

    def query(self, sql: str, *values: object) -> list[tuple[Any, ...]]:
        with self.connection.cursor() as cursor:
            cursor.execute(sql, values or None)
            return list(cursor.fetchall()) if cursor.description else []

    def create_table(self) -> None:
        self.query("CREATE TABLE IF NOT EXISTS item (k VARCHAR(64) PRIMARY KEY, v BIGINT)")

    def put(self, key: str, value: int) -> None:
        self.query(f"INSERT INTO item VALUES (%s, %s) {self.upsert}", key, value, value)

    def get(self, key: str) -> Optional[int]:
        rows = self.query("SELECT v FROM item WHERE k = %s", key)
        return int(rows[0][0]) if rows else None

    def keys(self) -> set[str]:
        return {row[0] for row in self.query("SELECT k FROM item")}


class Postgres(SqlClient):
    upsert = "ON CONFLICT (k) DO UPDATE SET v = %s"

    def __init__(self, **options: object) -> None:
        options.setdefault("connect_timeout", 2)
        self.connection = psycopg2.connect(**options)
        self.connection.autocommit = True

    def check_integrity(self) -> None:
        run("pg_amcheck", "--install-missing", "--heapallindexed", "--database", "postgres")


class Mariadb(SqlClient):
    upsert = "ON DUPLICATE KEY UPDATE v = %s"

    def __init__(self, host: Optional[str] = None, port: int = 3306) -> None:
        self.connection = pymysql.connect(
            host=host or os.environ["MYSQL_HOST"],
            port=port,
            user="root",
            password=os.environ["MYSQL_PWD"],
            database="app",
            autocommit=True,
            connect_timeout=2,
            read_timeout=60,
        )

    def check_integrity(self) -> None:
        rows = self.query("CHECK TABLE item EXTENDED")
        if rows[-1][3] != "OK":
            raise Failure(f"CHECK TABLE says {rows}")


class Sqlite(Client):
    def __init__(self, url: Optional[str] = None) -> None:
        address = urlsplit(url or os.environ["SQLITE_URL"]).netloc
        self.connection = http.client.HTTPConnection(address, timeout=60)

    def request(self, method: str, path: str, body: Optional[str] = None) -> Optional[str]:
        self.connection.request(method, path, body)
        response = self.connection.getresponse()
        text = response.read().decode()
        if response.status not in (200, 404):
            raise http.client.HTTPException(f"status {response.status}")
        return text if response.status == 200 else None

    def put(self, key: str, value: int) -> None:
        self.request("PUT", f"/values/{quote(key)}", str(value))

    def get(self, key: str) -> Optional[int]:
        text = self.request("GET", f"/values/{quote(key)}")
        return None if text is None else int(text)

    def keys(self) -> set[str]:
        return set((self.request("GET", "/keys") or "").split())

    def check_integrity(self) -> None:
        if (result := self.request("GET", "/check")) != "ok\n":
            raise Failure(f"integrity_check says {result}")


class Redis(Client):
    def __init__(self, host: Optional[str] = None, port: int = 6379) -> None:
        self.connection = redis.Redis(
            host or os.environ["REDIS_HOST"],
            port,
            password=os.environ["REDISCLI_AUTH"],
            socket_connect_timeout=2,
            socket_timeout=60,
            decode_responses=True,
            retry=None,
        )

    def put(self, key: str, value: int) -> None:
        self.connection.set(key, value)

    def get(self, key: str) -> Optional[int]:
        text = self.connection.get(key)
        return None if text is None else int(text)

    def keys(self) -> set[str]:
        return set(self.connection.keys())

    def check_integrity(self) -> None:
        """It checks its files as it loads them, and does not start if they are damaged."""
        facts = self.connection.info("persistence")
        if not facts["aof_enabled"] or facts["aof_last_write_status"] != "ok":
            raise Failure(f"INFO says {facts}")


def connect() -> Client:
    """To the sandbox's service, through its route."""
    if "REDIS_HOST" in os.environ:
        return Redis()
    if "SQLITE_URL" in os.environ:
        return Sqlite()
    return Mariadb() if "MYSQL_HOST" in os.environ else Postgres()


def first_write(address: str, port: int = 5432) -> float:
    """Tries a database directly, as often as the monitor would. Returns when it took a write."""

    def written() -> Optional[float]:
        try:
            is_mariadb = "MYSQL_HOST" in os.environ
            (Mariadb(address) if is_mariadb else Postgres(host=address, port=port)).put("first", 1)
            return time.time()
        except ERRORS:
            return None

    return wait_until(f"the database at {address}", written, 600)
