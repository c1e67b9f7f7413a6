import os
import socket
import struct
from contextlib import suppress

import pytest

from lab.sandbox import wait_until
from support.routes import EARLIER, SAMPLE, Refused

FILES = pytest.mark.parametrize("text", [SAMPLE, EARLIER], ids=["sample", "earlier"])


def rest_of(client):
    with suppress(ConnectionError):
        return client.recv(100)
    return b""


def reply_late(session):
    with suppress(ConnectionError):
        session.sendall(b"late")


def fill(sender):
    sender.settimeout(0.3)
    with suppress(TimeoutError):
        while True:
            sender.send(bytes(65536))


@FILES
def test_the_cut_ends_whatever_clients_have_done(routed, old, new, text):
    haproxy, route = routed(text)
    waiting, closed, half, reset, writer, reader = (haproxy.request(old) for _ in range(6))
    fill(writer[0])
    fill(reader[1])
    reset[0].setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    reset[0].close()
    closed[0].close()
    half[0].shutdown(socket.SHUT_WR)
    assert (closed[1].recv(1), half[1].recv(1)) == (b"", b"")

    complaint = route.call("cut", new)
    for client, session in [waiting, writer] + [half] * (text == SAMPLE):
        reply_late(session)
        assert rest_of(client) == b""
    if text == EARLIER:
        assert rest_of(haproxy.connect()) == b"", "a new client is refused at once"
    assert route.call("point", new) == ""
    assert haproxy.leads_to(new)
    if text == SAMPLE:
        assert (complaint, route.call("check")) == ("", [])
    else:
        assert "2 half-closed sessions" in complaint
        assert "add 'timeout server-fin 500ms' to 'backend db'" in complaint
        assert "'timeout server-fin 500ms'" in route.call("check")[0]


def test_the_cut_does_not_wait_for_connections_to_a_dead_host(routed, old, new):
    haproxy, route = routed(EARLIER.replace("connect 5s", "connect 1h"))
    old.go_silent()
    client = haproxy.connect()
    client.sendall(b"ask")
    client.shutdown(socket.SHUT_WR)
    # HAProxy 3.0 does not always look at the client while it connects.
    sign = "fd.state=11" if "Version: 2." in haproxy.ask("show info") else "state=CON"
    wait_until("HAProxy to see the close", lambda: sign in haproxy.ask("show sess all"))
    assert (route.call("cut", new), route.call("point", new)) == ("", "")
    assert haproxy.leads_to(new)


def test_a_half_closed_client_is_still_answered(routed, old):
    # The test's own reply may be slow on a busy machine.
    haproxy, _ = routed(SAMPLE.replace("server-fin 500ms", "server-fin 1m"))
    client, session = haproxy.request(old)
    client.shutdown(socket.SHUT_WR)
    assert session.recv(1) == b""
    session.sendall(b"reply")
    assert client.recv(5) == b"reply"


def test_a_stopped_haproxy_whose_socket_is_gone(routed, start, route_to, new):
    stopped, _ = routed()
    other = start()
    route = route_to(stopped.socket, other.socket)
    route.call("check")
    os.unlink(stopped.socket)
    with pytest.raises(Refused, match="deleted while it runs; restart HAProxy"):
        route.call("cut", new)
    stopped.stop()
    assert route.call("cut", new) == ""
    assert f"{stopped.socket}: it is not running" in route.call("point", new)
    assert other.leads_to(new)


def test_a_socket_that_was_never_reached(start, route_to, new):
    misspelt = start().socket + "x"
    with pytest.raises(Refused, match="an HAProxy runs on this machine.*'stats socket' line"):
        route_to(misspelt).call("cut", new)

    # These stand for other machines: one where HAProxy is stopped, and one that has none.
    alone = ["unshare", "--map-root-user", "--pid", "--fork", "--mount-proc"]
    assert route_to(misspelt, prefix=alone).call("cut", new) == ""
    bare = [*alone, "sh", "-c", 'mount -t tmpfs none /usr/sbin && exec "$0"']
    with pytest.raises(Refused, match="no HAProxy on this machine"):
        route_to(misspelt, prefix=bare).call("cut", new)


def test_a_session_that_is_about_to_shut_is_waited_for(route_to):
    """HAProxy 2.6 lists one so when another of its threads has yet to act on the command."""
    text = """0x7f50: [10/Sep/2025:03:07:08.503616] id=8 proto=tcpv4 source=127.0.0.1:4
  backend=db (id=2 mode=tcp) addr=127.0.0.1:5
  server=primary (id=1) addr=127.0.0.1:6
  scb=0x7f53 flags=0x00000001 state=EST endp=CONN,0x7f54,0x020c0001 sub=3
  req=0x7f55 (f=0x844000 an=0x0 pipe=0 tofwd=-1 total=5)
  res=0x7f57 (f=0x80000040 an=0x0 pipe=0 tofwd=-1 total=7)
      an_exp=<NEVER> rex=59m59s wex=<NEVER>
"""
    assert route_to().call("read", text=text) == [[True, True, False, True, 5, 7]]


def test_the_list_of_sessions_of_later_versions(route_to):
    """Made up in the layout of HAProxy 3, with the flags of its stconn-t.h."""

    def entry(backend, flags, times):
        return f"""0x7f50: [10/Sep/2025:03:07:08.503616] id=8 proto=tcpv4 source=127.0.0.1:4
  backend={backend} (id=11 mode=tcp) addr=127.0.0.1:5
  server=primary (id=1) addr=127.0.0.1:6
  scf=0x7f51 flags=0x00070000 ioto=1s state=EST endp=CONN,0x7f52,0x1 sub=1 rex=0s wex=<NEVER>
  scb=0x7f53 flags={flags} ioto=1h state=EST endp=CONN,0x7f54,0x1 sub=1 {times} wex=<NEVER>
    iobuf.flags=0x00000000 .pipe=0 .buf=0@(nil)+0/0
      flags=0x000f0300 fd=53 fd.state=10122 updt=0 fd.tmask=0x10
  req=0x7f55 (f=0x848000 an=0x0 tofwd=-1 total=5)
      an_exp=<NEVER> buf=0x7f56 data=(nil) o=0 p=0 i=0 size=0
  res=0x7f57 (f=0x80048000 an=0x0 tofwd=-1 total=7)
      an_exp=<NEVER> buf=0x7f58 data=(nil) o=0 p=0 i=0 size=0
"""

    text = (
        entry("db", "0x00001011", "rex=59m59s")
        + entry("db2", "0x00001011", "rex=59m59s")
        + entry("db", "0x00021011", "rex=0s")
        + entry("db", "0x00021011", "rex=<NEVER> rto=0s")
        + entry("db", "0x0001d201", "rex=<NEVER>")
    )
    assert route_to().call("read", text=text) == [
        [True, False, False, False, 5, 7],
        [True, True, False, True, 5, 7],
        [True, True, False, True, 5, 7],
        [True, True, True, False, 5, 7],
    ]
