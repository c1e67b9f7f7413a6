"""Faults of the probe, the monitor and the configuration, which must not cost a primary its disk."""

import errno
import os
import signal
from contextlib import contextmanager

import pytest

from lab import sandbox
from lab.clients import ERRORS
from lab.load import Ledger
from lab.sandbox import ADDRESS, HOSTS, STATE, run, wait_until
from support.deployment import RECOVER_SLOWLY, SERVE, ports

#: A job inside writes all the time, so that no ordinary speculation can win.
WRITING = "while :; do date >/data/busy; sync -f /data; sleep 0.1; done & " + SERVE


@contextmanager
def dropped(hosts, rule):
    chain = f"chain probes {{ type filter hook prerouting priority -400; {rule} drop; }}"
    for host in hosts:
        run("nft", f"table ip partition {{\n{chain}\n}}", on=host)
    try:
        yield
    finally:
        for host in hosts:
            sandbox.reconnect(host)


@pytest.fixture
def apart(deployment):
    """HAProxy reaches the hosts from another address than the monitor does."""
    run("ip", "address", "replace", "10.77.0.9/24", "dev", "switch")
    haproxy = deployment.haproxy
    haproxy.stop()
    haproxy.config.write_text(
        haproxy.config.read_text().replace("defaults\n", "defaults\n source 10.77.0.9\n")
    )
    haproxy.start()


def outlast_the_aborts(deployment, words):
    """Until more probes have missed than it takes to get to a final speculation."""
    url = deployment.config["monitor"]["listen"]

    def missed():
        lines = run("curl", "--silent", f"{url}/metrics").splitlines()
        return sum(float(one.split()[1]) for one in lines if one.startswith("specreds_missed"))

    deployment.wait_for_problem(words)
    goal = missed() + 40
    wait_until("many misses", lambda: missed() > goal)
    return deployment.wait_for_problem(words)


@pytest.fixture
def metered(deployment):
    deployment.config["monitor"] = {"listen": f"127.0.0.1:{next(ports)}"}
    return deployment


@pytest.mark.parametrize("script", [SERVE, WRITING], ids=["one host", "every host"])
def test_a_firewall_in_front_of_the_monitor_alone(metered, apart, script):
    service = metered.add_service(script)
    service["aborts_before_final"] = 1
    before = metered.start()
    port = service["container"]["host_port"]
    hosts = HOSTS if script == WRITING else [before["primary"]]
    with dropped(hosts, f"ip saddr {ADDRESS['control']} tcp dport {port}"):
        now = outlast_the_aborts(metered, "clients still reach it")
        assert (now["state"], now["serial"]) == ("healthy", before["serial"])
        metered.client().put("served", 1)
        assert "FAIL  probe of" in metered.attempt("doctor").stdout
    with dropped([before["primary"]], f"tcp dport {port}"):
        metered.wait("healthy", after=before["serial"])
    assert metered.client().get("served") == 1


def test_a_firewall_in_front_of_the_route_alone_is_not_healthy(deployment, apart):
    port = deployment.add_service()["container"]["host_port"]
    before = deployment.start()
    with dropped([before["primary"]], f"ip saddr 10.77.0.9 tcp dport {port}"):
        with pytest.raises(ERRORS):
            deployment.client().get("anything")
        assert deployment.wait_for_problem("the route cannot connect")["state"] == "degraded"
    assert deployment.wait("healthy")["serial"] == before["serial"]


def test_probes_that_a_reload_breaks(metered):
    service = metered.add_service()
    service["aborts_before_final"] = 1
    before = metered.start()
    with Ledger(metered.client) as ledger:
        for command, words in (
            (["./missing"], "the probe cannot run"),
            (["sh", "-c", "exit 127"], "though it misses the probe: sh exited with 127"),
        ):
            service["probe"] = {"kind": "command", "command": command, "interval": "100ms"}
            metered.reload()
            assert outlast_the_aborts(metered, words)["serial"] == before["serial"]
            assert metered.attempt("doctor").returncode == 1
            if "cannot run" in words:
                assert words in metered.attempt("failover").stderr
        ledger.verify()
        assert ledger.connections_lost == 0


def test_a_hung_application_that_still_writes_is_deposed(deployment):
    deployment.add_service(WRITING)["aborts_before_final"] = 1
    before = deployment.start()
    deployment.client().put("kept", 1)
    inner = deployment.docker(before, "inspect", "--format={{.State.Pid}}")
    run("kill", "-STOP", inner, on=before["primary"])
    event = sandbox.wait_for_event("failover", *deployment.options, after=before["serial"])
    assert event["final"] and deployment.client().get("kept") == 1


def test_a_wrong_port_leaves_the_primary_alone_and_a_second_reload_mends_it(deployment):
    container = deployment.add_service()["container"]
    before = deployment.start()
    container["port"] = 8081
    deployment.reload()
    now = deployment.wait_for_problem("the next instance is expected on 8081")
    assert (now["state"], now["serial"]) == ("healthy", before["serial"])
    deployment.run("switchover", "--no-wait")
    deployment.wait_for_problem("not ready yet")
    container["port"] = 8080
    deployment.reload()
    deployment.wait("healthy", after=before["serial"])


def test_a_backup_that_is_never_ready_is_named_and_can_be_ended(deployment):
    deployment.add_service(
        RECOVER_SLOWLY.format("[ ! -f /tmp/work ] || { date >/data/x; sync -f /data; }")
    )
    before = deployment.start()
    assert "not waiting" in deployment.attempt("abort").stderr
    deployment.docker(before, "exec", "sync", "-f", "/data")  # A late write would end the race.
    deployment.docker(before, "pause")
    first = deployment.wait_for_backup()
    now = deployment.wait_for_problem(" s, and its disk is idle")
    assert f"the backup on {first['primary']} has not been ready for" in str(now["problems"])
    deployment.docker(first, "exec", "touch", "/tmp/work")
    deployment.wait_for_problem("its disk is busy")
    assert "specreds abort" in deployment.attempt("switchover").stderr
    assert f"given up on the backup on {first['primary']}" in deployment.run("abort")
    second = deployment.wait_for_backup(not_on=first["primary"])
    deployment.docker(second, "exec", "touch", "/tmp/go")
    assert deployment.wait("healthy", after=before["serial"])["serial"] == second["serial"]


def test_a_cut_that_does_not_end_is_named_and_can_be_given_up(deployment):
    script = '[ "$SPECREDS_ACTION $SPECREDS_SERIAL" != "cut 2" ]'
    deployment.add_service()["route"] = {"kind": "command", "command": ["sh", "-c", script]}
    before = deployment.start()
    assert deployment.attempt("abort", "--cut").returncode == errno.EBUSY
    deployment.docker(before, "pause")
    assert deployment.wait_for_problem(f"abort {before['name']} --cut")["state"] == "switching"
    assert "FAIL  status of" in deployment.attempt("doctor").stdout
    assert "--cut" in deployment.attempt("abort").stderr
    assert "given up on cutting clients off" in deployment.run("abort", "--cut")
    assert deployment.wait("healthy")["serial"] == 2


def test_the_doctor_passes_nothing_that_cannot_fail_over(deployment):
    service = deployment.add_service()
    deployment.start()
    assert deployment.run("doctor").endswith("Everything works.")

    # The test's HAProxy listens on loopback.
    sandbox.spawn("host3", "extra", "specreds", "monitor", "--name=far", *deployment.options)
    try:
        wait_until("it", lambda: "monitors run on" in deployment.attempt("doctor").stdout, 30)
    finally:
        for pid in sandbox.pids("host3", "^specreds monitor"):
            os.kill(pid, signal.SIGKILL)

    service["commit"] = "local-pipelined"
    service["container"]["probe_port"] = next(ports)
    deployment.write()
    program = os.path.realpath("/usr/sbin/iptables")
    run("mount", "--bind", "/dev/null", program, on="host3")
    try:
        wait_until("it", lambda: "package iptables" in deployment.attempt("doctor").stdout)
    finally:
        run("umount", "--lazy", program, on="host3")

    del deployment.config["host"][1:]
    deployment.write()
    assert "FAIL  hosts of" in deployment.attempt("doctor").stdout


def test_three_machines_that_each_run_everything(deployment):
    deployment.haproxy.stop()
    local = deployment.haproxy.socket
    shared = local.replace("127.0.0.1", ADDRESS["control"])
    config = deployment.haproxy.config
    config.write_text(
        config.read_text().replace(local, f"{local} level admin\n stats socket {shared}")
    )
    deployment.haproxy.start()
    deployment.add_service()["route"]["sockets"] = [shared]
    deployment.write()
    sandbox.spawn("host2", "monitor", "specreds", "monitor", *deployment.options)
    try:
        assert deployment.wait("healthy")["primary"] != "host2"
        assert "primary on host2" in deployment.run("failover", "--to", "host2", "--timeout=60")
        deployment.client().put("served", 1)
    finally:
        for pid in sandbox.pids("host2", "^specreds monitor"):
            os.kill(pid, signal.SIGKILL)
        (STATE / "host2/monitor.log").unlink()
