"""The sandbox's own service, which is SQLite in the mode remote-pipelined."""

import errno
import os
import re
import select
import signal
import socket
from contextlib import suppress

from lab import sandbox, sites
from lab.clients import Sqlite, connect
from lab.load import Ledger
from lab.nemesis import node_fault, site_destroyed
from lab.processes import freeze
from lab.sandbox import ADDRESS, PROJECT, STATE, attempt, run, wait_until
from lab.services import CONFIG, reload_monitors

PORT, PROBE_PORT = 8080, 28080


def times_logged(words):
    return sum(log.read_text().count(words) for log in STATE.glob("host*/driver.log"))


def copies_begun():
    return times_logged("copying to")


def fail_back(ledger, earlier_keys):
    run("specreds", "switchover", "--to-site")
    ledger.verify()
    assert sites.settle()["site"] == "first"
    client = connect()
    client.check_integrity()
    assert earlier_keys <= client.keys()


def test_nothing_passes_a_stopped_or_dead_gate(answers):
    before = sites.settle()
    address = ADDRESS[before["primary"]]
    assert answers(address, PORT, 60)
    run("specreds", "pause")

    container = f"specreds-sqlite-{before['serial']}"
    dropped = "--format={{.HostConfig.CapDrop}}"
    assert "NET_RAW" in run("docker", "inspect", dropped, container, on=before["primary"])

    # So that the driver does not end the container once its disk is dead.
    [driver] = sandbox.pids(before["primary"], "^specreds volume-driver")
    [server] = sandbox.pids(before["primary"], "serve-device")
    freeze(driver)
    connections = {
        (end, port): socket.create_connection((address, port), 60)
        for end in (freeze, lambda pid: os.kill(pid, signal.SIGKILL))
        for port in (PORT, PROBE_PORT)
    }
    try:
        for (end, port), connection in connections.items():
            if port == PORT:
                end(server)
            with connection:
                connection.sendall(b"GET /health HTTP/1.0\r\n\r\n")
                ready = select.select([connection], [], [], 1 if port == PORT else 60)[0]
                assert bool(ready and connection.recv(1)) == (port == PROBE_PORT)
        assert not answers(address, PORT)
    finally:
        with suppress(ProcessLookupError):
            os.kill(server, signal.SIGKILL)
        os.kill(driver, signal.SIGCONT)
    run("specreds", "resume")
    sandbox.wait_for_state("healthy", after=before["serial"])


def test_no_reply_leaves_early_by_a_second_network_or_past_the_hosts_firewall(threads):
    before = sites.settle()
    host, container = before["primary"], f"specreds-sqlite-{before['serial']}"
    # Docker makes the first network by name the default route, and moves the published ports to it.
    run("docker", "network", "create", "another", on=host)
    run("docker", "network", "connect", "another", container, on=host)
    run("sh", "-c", "iptables -t mangle -F && iptables -t mangle -I PREROUTING -j ACCEPT", on=host)
    behind = Sqlite(f"http://{ADDRESS[host]}:{PROBE_PORT}")
    writer = connect()
    writer.put("connected", 1)
    with node_fault("cut", "link"):
        write = threads.submit(writer.put, "connected", 2)
        wait_until("the application to have run ahead", lambda: behind.get("connected") == 2)
        assert sites.wait_for_replica("waiting")["serial"] == before["serial"]
        assert not write.done()
    write.result(60)
    run("docker", "network", "disconnect", "another", container, on=host)


def test_replies_wait_for_the_other_site_until_they_are_told_not_to(threads):
    before, copies = sites.settle(), copies_begun()
    original = CONFIG.read_text()
    writer = connect()
    with node_fault("cut", "link"):
        write = threads.submit(writer.put, "held", 1)
        inside = Sqlite(f"http://{ADDRESS[before['primary']]}:{PROBE_PORT}")
        wait_until("the application to have run ahead", lambda: inside.get("held"))
        waiting = sites.wait_for_replica("waiting")
        assert (waiting["state"], waiting["serial"]) == ("degraded", before["serial"])
        assert waiting["replication"]["lag_bytes"] > 0 and not write.done()

        CONFIG.write_text(original.replace("commit =", 'unprotected_after = "1s"\ncommit ='))
        reload_monitors()
        write.result(60)
        sites.wait_for_replica("unprotected")
        assert "UNPROTECTED" in run("specreds", "status")
        metrics = run("curl", "--silent", "127.0.0.1:9787/metrics", on=sandbox.status()["leader"])
        assert 'specreds_replica_unprotected{service="sqlite"} 1' in metrics
        run("promtool", "check", "metrics", stdin=metrics + "\n")
        reference = (PROJECT / "docs/reference.md").read_text()
        # test/scenarios/tasks has those of snapshots and drills.
        assert set(re.findall(r"specreds_\w+", metrics)) == set(
            re.findall(r"specreds_(?!snapshot|drill)\w+", reference)
        )
        writer = connect()  # The example closes a connection that has been idle for 5 s.
        for turn in range(80):  # More than the log holds.
            writer.request("PUT", f"/values/large{turn % 3}", str(turn % 10) * 1_000_000)
        run("rbd", "resize", "--no-progress", "--size=5G", "sqlite")
        connect().put("unprotected", 2)
        CONFIG.write_text(original)
        reload_monitors()
    with Ledger():  # The copy runs under load.
        sites.wait_for_replica("protected")
    assert copies_begun() == copies + 1
    assert re.search(r"Its file system has 4\.\d GiB", run("specreds", "grow", "sqlite"))
    sites.settle()
    assert "5 GiB" in run("rbd", "info", "sqlite", on="storage2")
    wait_until("the snapshot to go", lambda: not run("rbd", "snap", "ls", "sqlite", on="storage2"))


def test_a_restore_reaches_the_other_site_and_works_there_too():
    connect().put("restored", 1)
    for site in ("second", "first"):
        sites.settle()
        run("specreds", "snapshot", "create", "sqlite", "then")
        connect().put("restored", 2)
        assert "passed" in run("specreds", "drill")
        run("specreds", "snapshot", "restore", "sqlite", "then", "--yes")
        sites.settle()
        run("specreds", "switchover", "--to-site")
        assert sites.settle()["site"] == site and connect().get("restored") == 1
        connect().check_integrity()


def test_a_host_is_lost_and_then_the_site(answers):
    before, copies = sites.settle(), copies_begun()
    keys = connect().keys()
    with Ledger() as ledger:
        with node_fault("crash", before["primary"]):
            moved = sandbox.wait_for_state("healthy", after=before["serial"])
        ledger.verify()
        sites.settle()
        assert copies_begun() == copies, "the replica went on with the same log"

        # The first site lives on, and clients can still reach it.
        snapshots = times_logged("keeps its last whole state")
        with node_fault("cut", "link"):
            run("specreds", "failover", "sqlite", "--to-site")
            ledger.verify()
            assert answers(ADDRESS[moved["primary"]], PROBE_PORT, 60)
            assert not answers(ADDRESS[moved["primary"]], PORT)
            assert sandbox.service()["site"] == "second"
            again = attempt("specreds", "failover", "--to-site")
            assert again.returncode == errno.ENODATA and "second is the active" in again.stderr
        assert sites.settle()["site"] == "second"
        assert times_logged("keeps its last whole state") > snapshots
        old = f"specreds-sqlite-{moved['serial']}"
        wait_until("the old primary to go", lambda: old not in sandbox.instances(moved["primary"]))

        fail_back(ledger, keys)
    assert run("specreds", "doctor").endswith("Everything works.")


def test_a_destroyed_site_is_built_anew():
    sites.settle()
    keys = connect().keys()
    with Ledger() as ledger:
        with site_destroyed():
            run("specreds", "failover", "--to-site")
            ledger.verify()
        assert sites.settle()["site"] == "second"
        fail_back(ledger, keys)
