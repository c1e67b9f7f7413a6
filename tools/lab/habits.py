"""Clients that treat their sockets as real ones do: they give up, half-close, reset and dawdle."""

import http.client
import os
import select
import socket
import struct
import time
from abc import abstractmethod
from typing import Any, NamedTuple, Optional
from urllib.parse import urlsplit

import psycopg2
import psycopg2.extensions
import pymysql

from .clients import Client, Mariadb, Postgres, Sqlite

LARGE_REPLY = 256 * 1024


class Habit(NamedTuple):
    #: For the login, and for each request. Then the socket is closed, with the request in flight.
    timeout: float = 60
    #: It shuts its sending half after its one request, and waits for the reply.
    half_closes: bool = False
    #: Closing the socket sends a reset.
    resets: bool = False
    #: It has a small window, and rests for this long before each read.
    read_delay: float = 0


class Wire(socket.socket):
    """A socket that applies a habit whenever its protocol's library waits for the server."""

    def adopt(self, habit: Habit) -> "Wire":
        self._habit = habit
        self._deadline = time.monotonic() + habit.timeout
        self._logged_in = False
        self.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if habit.resets:
            self.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        if habit.read_delay:
            self.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 16384)
        return self

    def begin_request(self) -> None:
        self._deadline = time.monotonic() + self._habit.timeout
        self._logged_in = True
        self._sending = True

    def wait(self, event: int) -> None:
        if self._logged_in and event == select.POLLIN:
            if self._habit.half_closes and self._sending:
                self.shutdown(socket.SHUT_WR)
            self._sending = False
            time.sleep(self._habit.read_delay)
        poller = select.poll()
        poller.register(self, event)
        if not poller.poll(1000 * max(0, self._deadline - time.monotonic())):
            raise TimeoutError(f"no reply within {self._habit.timeout:.2f} s")

    def recv_into(self, *arguments: Any, **options: Any) -> int:
        self.wait(select.POLLIN)
        return super().recv_into(*arguments, **options)


def _open_wire(host: str, port: int, habit: Habit) -> Wire:
    wire = Wire().adopt(habit)
    wire.settimeout(habit.timeout)
    try:
        wire.connect((host, port))
    except OSError:
        wire.close()
        raise
    return wire


class RoughClient(Client):
    """A call that fails has closed the connection."""

    @abstractmethod
    def read_much(self) -> None:
        """Asks for a reply that is larger than a slow reader's window."""

    @abstractmethod
    def close(self) -> None:
        """Ends the connection."""


class RoughPostgres(Postgres, RoughClient):
    def __init__(self, habit: Habit) -> None:
        # With no encryption to try first, libpq keeps the socket that it opens here.
        self.connection = psycopg2.connect(async_=True, sslmode="disable", gssencmode="disable")
        self._wire = Wire(fileno=os.dup(self.connection.fileno())).adopt(habit)
        self._finish(select.POLLOUT)

    def _finish(self, event: int) -> None:
        try:
            while True:
                self._wire.wait(event)
                if (step := self.connection.poll()) == psycopg2.extensions.POLL_OK:
                    return
                event = select.POLLIN if step == psycopg2.extensions.POLL_READ else select.POLLOUT
        except BaseException:
            self.close()
            raise

    def query(self, sql: str, *values: object) -> list[tuple[Any, ...]]:
        self._wire.begin_request()
        cursor = self.connection.cursor()
        cursor.execute(sql, values or None)
        self._finish(select.POLLIN)
        return list(cursor.fetchall()) if cursor.description else []

    def read_much(self) -> None:
        self.query("SELECT repeat('x', %s)", LARGE_REPLY)

    def close(self) -> None:
        self.connection.close()
        self._wire.close()


class RoughMariadb(Mariadb, RoughClient):
    def __init__(self, habit: Habit) -> None:
        self._wire = _open_wire(os.environ["MYSQL_HOST"], int(os.environ["MYSQL_TCP_PORT"]), habit)
        self.connection = pymysql.connect(
            user="root",
            password=os.environ["MYSQL_PWD"],
            database="app",
            autocommit=True,
            defer_connect=True,
        )
        self.connection.connect(self._wire)

    def query(self, sql: str, *values: object) -> list[tuple[Any, ...]]:
        self._wire.begin_request()
        return super().query(sql, *values)

    def read_much(self) -> None:
        self.query("SELECT repeat('x', %s)", LARGE_REPLY)

    def close(self) -> None:
        if self.connection.open:
            self.connection.close()


class RoughSqlite(Sqlite, RoughClient):
    def __init__(self, habit: Habit, url: str) -> None:
        self.connection = http.client.HTTPConnection(urlsplit(url).netloc)
        self._habit = habit
        self._wire()

    def _wire(self) -> Wire:
        # The server ends a connection after a few requests.
        if not isinstance(wire := self.connection.sock, Wire):
            wire = _open_wire(self.connection.host, self.connection.port, self._habit)
            self.connection.sock = wire
        return wire

    def request(self, method: str, path: str, body: Optional[str] = None) -> Optional[str]:
        self._wire().begin_request()
        try:
            return super().request(method, path, body)
        except BaseException:
            self.close()
            raise

    def read_much(self) -> None:
        if self.request("GET", "/values/large-reply") is None:
            self.request("PUT", "/values/large-reply", "x" * LARGE_REPLY)

    def close(self) -> None:
        self.connection.close()


def dial(habit: Habit, url: Optional[str] = None) -> RoughClient:
    """To the sandbox's service, through its route; or to the SQLite example at `url`."""
    if url := url or os.environ.get("SQLITE_URL"):
        return RoughSqlite(habit, url)
    if "MYSQL_HOST" in os.environ:
        return RoughMariadb(habit)
    return RoughPostgres(habit)
