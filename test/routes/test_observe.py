import select
import signal
import threading
from contextlib import contextmanager, suppress

import pytest

from lab.processes import freeze
from lab.sandbox import wait_until
from support.routes import EARLIER, SAMPLE

SCOUT = "primary-specreds-scout"


@contextmanager
def meanwhile(step):
    done = threading.Event()

    def repeat():
        while not done.wait(0.005):
            step()

    thread = threading.Thread(target=repeat)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


def exchange(client, session):
    client.sendall(b"ask")
    assert session.recv(3) == b"ask"
    session.sendall(b"reply")
    assert client.recv(5) == b"reply"


@pytest.mark.parametrize("text", [SAMPLE, EARLIER], ids=["sample", "earlier"])
def test_a_pooled_session(routed, old, text):
    haproxy, route = routed(text)
    client, session = haproxy.request(old)
    assert route.call("observe", old) == "ignored"
    session.sendall(b"reply")
    assert client.recv(5) == b"reply"
    assert [route.call("observe", old) for _ in range(2)] == ["served", "idle"]
    exchange(client, session)
    assert [route.call("observe", old) for _ in range(2)] == ["served", "idle"]
    client.sendall(b"ask")
    assert session.recv(3) == b"ask"
    assert [route.call("observe", old) for _ in range(2)] == ["ignored", "ignored"]

    # Its old replies enter HAProxy's totals when it ends.
    client.close()
    session.close()
    wait_until("the session's end", lambda: haproxy.sessions() == 0)
    assert route.call("observe", old) == "idle"
    assert SCOUT not in haproxy.servers()
    assert not select.select([old.listener], [], [], 0)[0], "the server saw no connection"


def test_short_connections(routed, old):
    haproxy, route = routed(EARLIER)
    pooled = haproxy.request(old)
    pooled[1].sendall(bytes(1000))
    assert pooled[0].recv(1000)
    assert route.call("observe", old) == "idle"
    assert haproxy.leads_to(old)
    wait_until("the session's end", lambda: haproxy.sessions() == 1)
    assert route.call("observe", old) == "served"
    for end in haproxy.request(old):
        end.close()
    wait_until("the session's end", lambda: haproxy.sessions() == 1)
    assert [route.call("observe", old) for _ in range(2)] == ["ignored", "idle"]


def test_a_slow_reader_of_a_frozen_server_is_not_served(routed, old):
    haproxy, route = routed(EARLIER)
    client, session = haproxy.request(old)
    session.settimeout(0.5)
    with suppress(TimeoutError):
        while True:
            session.send(bytes(65536))
    verdicts = [route.call("observe", old)]
    client.settimeout(0.5)
    with suppress(TimeoutError):
        while True:
            for _ in range(16):
                client.recv(65536)
            verdicts.append(route.call("observe", old))
    assert len(verdicts) > 2 and set(verdicts) == {"idle"}


@pytest.mark.parametrize("fault", ["silent", "refusing"])
def test_no_new_connection_outweighs_replies(routed, old, fault):
    haproxy, route = routed(EARLIER)
    ends = haproxy.request(old)
    old.go_silent() if fault == "silent" else old.listener.close()
    with meanwhile(lambda: exchange(*ends)):
        assert route.call("observe", old) == "cut off"
    assert SCOUT not in haproxy.servers()


def test_what_it_cannot_tell(routed, old, new):
    haproxy, route = routed(EARLIER)
    assert route.call("observe", new) == "unknown"
    freeze(haproxy.process.pid)
    assert route.call("observe", old) == "unasked"
    haproxy.process.send_signal(signal.SIGCONT)
    route.call("cut", new)
    assert route.call("observe", old) == "unknown"
    haproxy.stop()
    assert route.call("observe", old) == "unknown"


def test_a_backend_that_takes_no_scout(routed, old):
    haproxy, route = routed(EARLIER + "  balance source\n")
    ends = haproxy.request(old)
    assert route.call("observe", old) == "unknown"
    exchange(*ends)
    assert route.call("observe", old) == "served"


def test_a_session_of_an_earlier_primary_does_not_count(routed, old, new):
    haproxy, route = routed(EARLIER)
    client, session = haproxy.request(old)
    client.shutdown(1)
    assert session.recv(1) == b""
    route.call("point", new)
    assert route.call("observe", new) == "idle"
    session.sendall(b"late")
    assert client.recv(4) == b"late"
    assert route.call("observe", new) == "idle"


def test_several_haproxies(start, route_to, old):
    first, second, stopped = (start(EARLIER) for _ in range(3))
    route = route_to(first.socket, second.socket, stopped.socket)
    route.call("point", old)
    stopped.stop()
    waiting, served = first.request(old), second.request(old)
    assert route.call("observe", old) == "ignored"
    exchange(*served)
    assert route.call("observe", old) == "served"
    old.listener.close()
    assert route.call("observe", old) == "cut off"
    waiting[0].close()


@pytest.mark.parametrize("call", ["point", "observe"])
def test_the_scout_of_a_killed_monitor(routed, old, new, call):
    haproxy, route = routed(EARLIER)
    haproxy.ask(f"add server db/{SCOUT} 127.0.0.1:{old.port} weight 0 check")
    haproxy.ask(f"enable health db/{SCOUT}; set server db/{SCOUT} state ready")
    assert (route.call("check"), route.call("cut", new)) == ([], "")
    assert (haproxy.servers(), haproxy.connect().recv(1)) == (["primary", SCOUT], b"")
    haproxy.ask("set server db/primary state ready")
    assert route.call(call, old) == {"point": "", "observe": "idle"}[call]
    assert SCOUT not in haproxy.servers()
