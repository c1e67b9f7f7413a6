"""What operators have in haproxy.cfg."""

import re
import tomllib
from pathlib import Path

import pytest

from lab.sandbox import PROJECT, wait_until
from support.routes import EARLIER, SAMPLE, Refused


def with_options(options):
    return EARLIER.replace("disabled", f"disabled {options}")


def test_the_sample_under_debians_stock_file(routed, old, new):
    # Less the lines that need root, or that would touch this machine's own HAProxy and log.
    stock = re.sub(
        r"(?m)^\s*(chroot|stats socket|user|group|log /dev/log)\b.*$",
        "",
        Path("/etc/haproxy/haproxy.cfg").read_text(),
    )
    assert re.search(r"mode\s+http", stock) and re.search(r"timeout client\s+50000", stock)
    haproxy, route = routed(stock + SAMPLE)
    ends = haproxy.request(old)
    [idle] = (line for line in haproxy.ask("show sess").splitlines() if "srv=primary" in line)
    assert len(re.findall(r"re?x=2[34]d", idle)) == len(ends), "it may idle for weeks"
    assert (route.call("check"), route.call("cut", new), route.call("point", new)) == ([], "", "")
    assert haproxy.leads_to(new)


@pytest.mark.parametrize("options", ["check port 1 inter 10ms fall 1", "agent-check agent-port 1"])
def test_a_leftover_check_is_turned_off(routed, old, new, options):
    haproxy, route = routed(with_options(options))
    assert haproxy.leads_to(old)
    assert (
        "remove 'check' and 'agent-check' from the line 'server primary'" in route.call("check")[0]
    )
    haproxy.ask("enable health db/primary; set server db/primary health down")
    assert route.call("point", old) == ""
    assert haproxy.leads_to(old)
    assert (route.call("cut", new), route.call("point", new)) == ("", "")
    assert haproxy.leads_to(new)


@pytest.mark.parametrize(
    "text",
    [
        EARLIER + "  option redispatch\n  retries 3\n",
        EARLIER + "  server spare 127.0.0.1:2 disabled\n",
        EARLIER.replace("  server", "  default_backend db\nbackend db\n  server").replace(
            "listen", "frontend"
        ),
    ],
    ids=["redispatch", "disabled server", "frontend of the same name"],
)
def test_lines_that_do_no_harm(routed, new, text):
    haproxy, route = routed(text)
    assert (route.call("check"), route.call("cut", new), route.call("point", new)) == ([], "", "")
    assert haproxy.leads_to(new)


@pytest.mark.parametrize("options", ["backup", ""])
def test_another_server_is_named(start, route_to, new, options):
    route = route_to(start(EARLIER + f"  server spare 127.0.0.1:2 {options}\n").socket)
    fix = "remove the line 'server spare 127.0.0.1:2' from 'backend db'"
    assert fix in route.call("cut", new) and fix in route.call("point", new)
    with pytest.raises(Refused, match=fix):
        route.call("check")


@pytest.mark.parametrize("options, word", [("weight 0", "'weight 0'"), ("track b/s", "'track'")])
def test_a_server_that_gets_no_clients_is_a_failure(start, route_to, new, options, word):
    haproxy = start(with_options(options) + "backend b\n  server s 127.0.0.1:1 check inter 10ms\n")
    wait_until("the other server's check", lambda: ",DOWN," in haproxy.ask("show stat b 4 -1"))
    route = route_to(haproxy.socket)
    for call in ("check", "point"):
        with pytest.raises(Refused, match=f"{word}.* the line 'server primary' of 'backend db'"):
            route.call(call, new)


def test_changes_by_hand(routed, old):
    haproxy, route = routed()
    haproxy.ask("set server db/primary state drain")
    assert route.call("point", old) == ""
    assert haproxy.leads_to(old)
    haproxy.ask("disable frontend db")
    with pytest.raises(Refused, match="enable frontend db"):
        route.call("point", old)


def test_sockets_that_differ_from_machine_to_machine(route_to):
    """Making a route connects to nothing."""
    route = route_to()
    example = tomllib.loads((PROJECT / "packaging/specreds.toml").read_text())
    shipped = example["service"][0]["route"]["sockets"]
    assert f"stats socket {shipped[0]} " in SAMPLE
    assert not route.call("make", sockets=shipped)
    for local in ("/run/haproxy/admin.sock", "127.0.0.1:9999", "[::1]:9999"):
        assert route.call("make", sockets=[*shipped, local])
