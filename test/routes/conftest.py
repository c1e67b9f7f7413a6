import tempfile
from contextlib import ExitStack, closing
from pathlib import Path

import pytest

from support.routes import SAMPLE, Haproxy, Route, Server


@pytest.fixture
def cleanup():
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def start(cleanup):
    def one(text=SAMPLE):
        # The path of a socket has to be short.
        directory = Path(cleanup.enter_context(tempfile.TemporaryDirectory()))
        haproxy = Haproxy(directory / "haproxy", text)
        cleanup.callback(haproxy.stop)
        return haproxy

    return one


@pytest.fixture
def route_to(cleanup):
    def one(*sockets, **options):
        route = cleanup.enter_context(closing(Route(**options)))
        route.call("make", sockets=sockets)
        return route

    return one


@pytest.fixture
def old():
    return Server()


@pytest.fixture
def new():
    return Server()


@pytest.fixture
def routed(start, route_to, old):
    """An HAProxy that leads to `old`, and its route."""

    def one(text=SAMPLE):
        haproxy = start(text)
        route = route_to(haproxy.socket)
        assert route.call("point", old) == ""
        return haproxy, route

    return one
