"""From an earlier release to this build and back, under writes. test/scenarios/upgrade/run starts it.

Two services go through it together: the sandbox's own has a write log, and the other has an
unfolded generation whenever the class changes or one release takes its disk from the other.
"""

import hashlib
import json
import os
import select
import socket
import time
from contextlib import ExitStack
from functools import partial

import pytest

from lab import sandbox
from lab.builds import builds_on, roll_monitor
from lab.clients import connect
from lab.load import Ledger
from lab.processes import frozen
from lab.sandbox import ADDRESS, HOSTS, STATE, attempt, run, wait_until
from lab.services import Services
from support.containers import run_with_mac_address
from support.disks import server_of
from upgrade.rolling import NEW, OLD, leaders_build, roll_driver, roll_osd

LOGGED, UNFOLDED = "sqlite", "unfolded"
BALLAST_BYTES = 16 << 20
#: A start that finds a letter fills the ballast with it. A backup does that on its child.
SCRIPT = f"""
    if [ -e /data/letter ]; then
      tr '\\0' $(cat /data/letter) </dev/zero |
        dd of=/data/ballast bs=1M count={BALLAST_BYTES >> 20} iflag=fullblock conv=notrunc,fsync
      rm /data/letter && sync -f /data
    fi
    exec sqlite-service /data/values.db 8080"""


class Pair:
    """Both services, kept on one host."""

    def __init__(self, ledgers):
        self.ledgers = ledgers
        self.letters = iter("abcdefgh")
        self.began = time.monotonic()

    def check(self, step):
        now = [sandbox.wait_for_state("healthy", name) for name in (LOGGED, UNFOLDED)]
        rows = [ledger.verify() for ledger in self.ledgers]
        print(f"{time.monotonic() - self.began:5.1f} s  {step}: {rows} rows")
        return now

    def fail_over(self, host, monitor, server):
        """Says which builds are to decide it, and to serve the disks afterwards."""
        assert leaders_build() == monitor
        for name in (LOGGED, UNFOLDED):
            if sandbox.service(name)["primary"] != host:
                run("specreds", "failover", name, "--to", host)
        self.check(f"failover to {host}")
        assert builds_on(host, "serve-device") == {server}

    def fail_over_and_stay_unfolded(self, host, monitor, server):
        self.letter = next(self.letters)
        self.inside(f"printf {self.letter} >/data/letter && sync -f /data")
        hold_of(host).touch()
        self.fail_over(host, monitor, server)
        self.assert_unfolded()

    def assert_unfolded(self):
        image_id = json.loads(run("rbd", "info", "--format=json", UNFOLDED))["id"]
        wait_until("the status to show the fold", lambda: sandbox.service(UNFOLDED)["folding"])
        assert any(f".{image_id}." in name for name in sandbox.overlays())

    def finish_fold(self, held_on):
        """The disk has left that host, so another server folds what only the overlays have."""
        assert sandbox.service(UNFOLDED)["primary"] != held_on
        hold_of(held_on).unlink(missing_ok=True)
        wait_until("the folds", lambda: not sandbox.overlays())
        expected = hashlib.sha256(self.letter.encode() * BALLAST_BYTES).hexdigest()
        assert self.inside("sha256sum /data/ballast").split()[0] == expected

    def inside(self, script):
        now = sandbox.service(UNFOLDED)
        container = f"specreds-{UNFOLDED}-{now['serial']}"
        return run("docker", "exec", container, "sh", "-c", script, on=now["primary"])

    def assert_gated(self):
        """Whichever release made the gate, no reply passes it while its server is stopped."""
        now = sandbox.service(LOGGED)
        volume = f"specreds-{LOGGED}-{now['serial']}"
        inspect = ("docker", "volume", "inspect", "--format={{.Status.device}}", volume)
        server = server_of(run(*inspect, on=now["primary"]), now["primary"])
        run("specreds", "pause", LOGGED)
        with socket.create_connection((ADDRESS[now["primary"]], 8080), 60) as connection:
            with frozen(server):
                connection.sendall(b"GET /none HTTP/1.0\r\n\r\n")
                early = select.select([connection], [], [], 1)[0]
            assert not early and connection.recv(1)
        wait_until("the probe to pass", lambda: not sandbox.service(LOGGED)["problems"])
        run("specreds", "resume", LOGGED)
        assert self.check("gated")[0]["serial"] == now["serial"]

    def roll_class(self, build):
        for number in range(3):
            roll_osd(number, build)
            self.check(f"osd.{number}")
        self.assert_unfolded()


def hold_of(host):
    return STATE / host / "run/hold-fold"


@pytest.fixture
def pair():
    for host in HOSTS:
        run("docker", "import", STATE / "image.tar", "shell-and-sqlite", on=host)
        roll_driver(host, OLD)
    with Services() as services, ExitStack() as stack:
        services.add(
            UNFOLDED,
            "sqlite",
            "local",
            changes={
                '"specreds-example-sqlite"': f"\"shell-and-sqlite\"\ncommand = ['sh', '-c', '''{SCRIPT}''']",
                # A disk whose fold is held could not come back from a false alarm.
                'timeout = "60s"': 'timeout = "60s"\ndisk_timeout = "60s"\nconnect_timeout = "3s"',
                'interval = "2s"': 'interval = "250ms"',
            },
        )
        services.start()
        connectors = (connect, partial(services.sqlite, UNFOLDED))
        yield Pair([stack.enter_context(Ledger(connector)) for connector in connectors])
        for host in HOSTS:
            hold_of(host).unlink(missing_ok=True)
        for connector in connectors:
            connector().check_integrity()


def test_an_upgrade_and_a_rollback(pair, monkeypatch):
    def use(build):
        """For the operator's commands, and for a host that boots."""
        monkeypatch.setenv("PATH", f"{build}/bin:{os.environ['PATH']}")
        monkeypatch.setenv("SPECREDS_BUILD_DIR", str(build))

    def others(*hosts):
        return [host for host in HOSTS if host not in hosts]

    assert any(name.startswith("specreds_log.") for name in run("rados", "-p", "rbd", "ls").split())
    a = others(*(service["primary"] for service in pair.check("start")))[0]
    b, c = others(a)
    pair.fail_over_and_stay_unfolded(a, monitor=OLD, server=OLD)

    pair.roll_class(NEW)

    # New drivers under old monitors. Each release takes the other's overlays and log.
    roll_driver(b, NEW)
    pair.fail_over(b, monitor=OLD, server=NEW)
    pair.finish_fold(held_on=a)
    pair.assert_gated()
    pair.fail_over_and_stay_unfolded(c, monitor=OLD, server=OLD)
    before = pair.check("one new driver")
    roll_driver(c, NEW)
    # The old driver's gate is in the host's firewall, and the new driver looks after it.
    run("iptables", "-t", "mangle", "-F", on=c)
    wait_until("its rules to come back", lambda: "mac-source" in run("iptables-save", on=c))
    pair.assert_gated()

    # A new monitor beside an old one, with the device servers that the old driver left.
    first = sandbox.status()["leader"]
    [second] = set(sandbox.MONITORS) - {first}
    roll_monitor(second, NEW)
    roll_monitor(first, OLD)
    use(NEW)
    after = pair.check("one new monitor")
    assert [now["serial"] for now in after] == [now["serial"] for now in before]
    assert (leaders_build(), builds_on(c, "serve-device")) == (NEW, {OLD})
    pair.assert_unfolded()
    sandbox.fault("crash", c)
    for now in before:
        sandbox.wait_for_state("healthy", now["name"], after=now["serial"])
    sandbox.fault("restart", c)
    roll_driver(c, NEW)
    pair.finish_fold(held_on=c)

    # A package restarts both daemons of a machine, so a new monitor may meet an old driver too.
    pair.fail_over(a, monitor=NEW, server=OLD)
    pair.assert_gated()
    roll_driver(a, NEW)

    # The old monitor leads again, from the state that the new one stored.
    roll_monitor(second, NEW)
    pair.check("the old monitor leads")
    pair.fail_over(c, monitor=OLD, server=NEW)
    roll_monitor(first, NEW)
    pair.check("all new")
    wait_until("the old gate to go", lambda: "SPECREDS" not in run("iptables-save", on=a))
    pair.fail_over_and_stay_unfolded(a, monitor=NEW, server=NEW)

    # And back, in the reverse order.
    before = pair.check("upgraded")
    for monitor in (first, second):
        roll_monitor(monitor, OLD)
    use(OLD)
    for host in HOSTS:
        roll_driver(host, OLD)
    after = pair.check("old monitors and drivers")
    assert [now["serial"] for now in after] == [now["serial"] for now in before]
    pair.assert_gated()
    pair.roll_class(OLD)
    pair.fail_over(b, monitor=OLD, server=OLD)
    pair.finish_fold(held_on=a)


@pytest.mark.parametrize("first, second", [(OLD, NEW), (NEW, OLD)], ids=["upgrade", "rollback"])
def test_a_hold_outlasts_a_change_of_driver_and_is_then_released(image, first, second):
    host = next(host for host in HOSTS if host != sandbox.service(LOGGED)["primary"])
    mac = "0e:00:00:00:00:77"

    def docker(*arguments):
        return run("docker", *arguments, on=host)

    def answers(node):
        url = f"http://{ADDRESS[host]}:8099/health"
        return attempt("curl", "--fail", "--max-time", "1", url, on=node).returncode == 0

    roll_driver(host, first)
    options = ("--opt=format=true", f"--opt=hold={mac},8080,{ADDRESS['control']}")
    docker("volume", "create", "--driver=specreds", *options, image)
    run_with_mac_address(host, image, mac, "specreds-example-sqlite", 8080)
    roll_driver(host, second)
    wait_until("a probe's answer", lambda: answers("control"))
    assert not answers("storage")
    docker("volume", "rm", f"{image}.hold")
    wait_until("the release", lambda: answers("storage"), 30)
    docker("rm", "--force", image)
    docker("volume", "rm", image)
