"""With the manual's sample, new clients wait through a move."""

import select

from lab.sandbox import wait_until
from support.routes import EARLIER, SAMPLE


def ask(haproxy, count=1, words=b"ask"):
    before = haproxy.clients()
    clients = [haproxy.connect() for _ in range(count)]
    for client in clients:
        client.sendall(words)
    wait_until("HAProxy to have them", lambda: haproxy.clients() == before + count)
    return clients


def assert_served(clients, server):
    for _ in clients:
        with server.accept() as session:
            assert session.recv(3) == b"ask"
            session.sendall(b"reply")
    assert [client.recv(5) for client in clients] == [b"reply"] * len(clients)


def test_through_the_loss_of_a_host(routed, old, new):
    haproxy, route = routed()
    pooled, _ = haproxy.request(old)
    old.go_silent()
    clients = ask(haproxy, 50)
    assert route.call("observe", old) == "cut off"
    assert route.call("cut", new) == ""
    assert pooled.recv(1) == b""
    old.come_back()
    clients += ask(haproxy, 5)
    assert route.call("point", new) == ""
    assert_served(clients, new)
    assert not select.select([old.listener], [], [], 0)[0]


def test_while_a_primary_stops_or_the_move_is_called_off(routed, old):
    haproxy, route = routed()
    pooled, session = haproxy.request(old)
    route.call("detain")
    clients = ask(haproxy, 3)
    session.sendall(b"reply")
    assert pooled.recv(5) == b"reply"
    assert not select.select([old.listener], [], [], 0)[0]
    assert route.call("point", old) == ""
    assert_served(clients, old)


def test_after_a_restart_of_haproxy_but_not_one_that_has_given_up(start, route_to, new):
    haproxy = start()
    ask(haproxy, words=b"old")[0].close()
    wait_until("HAProxy to drop it", lambda: haproxy.clients() == 0)
    clients = ask(haproxy)
    route = route_to(haproxy.socket)
    route.call("detain")
    assert route.call("point", new) == ""
    assert_served(clients, new)
    assert not select.select([new.listener], [], [], 0)[0]


def test_a_file_that_would_refuse_them_lets_them_in_to_the_last(routed, old):
    haproxy, route = routed(EARLIER)
    route.call("detain")
    assert haproxy.leads_to(old)


def test_clients_that_never_get_through_are_cut_off_though_the_scout_does(routed, old):
    # It stands in for a host that is farther away than `timeout connect`.
    old.ignore("127.0.0.2")
    haproxy, route = routed(SAMPLE.replace("disabled", "disabled source 127.0.0.2"))
    assert route.call("observe", old) == "idle"
    with ask(haproxy)[0]:
        wait_until("the verdict", lambda: route.call("observe", old) == "cut off", 30)
