import socket
from concurrent.futures import ThreadPoolExecutor

import pytest

from lab.sandbox import status, wait_until
from lab.services import Services


@pytest.fixture
def services():
    # A host that has not yet noticed the end of the last test's cut would get no service.
    wait_until("every host", lambda: not any(host["problems"] for host in status()["hosts"]))
    with Services() as more:
        yield more


@pytest.fixture
def threads():
    pool = ThreadPoolExecutor()
    yield pool
    pool.shutdown(wait=False)


@pytest.fixture
def answers():
    def asker(address, port, seconds=1):
        """Whether a new connection to the SQLite example gets any byte back."""
        try:
            with socket.create_connection((address, port), seconds) as connection:
                connection.sendall(b"GET /health HTTP/1.0\r\n\r\n")
                return bool(connection.recv(1))
        except OSError:
            return False

    return asker
