"""PostgreSQL under load, through the failures that operators meet."""

import json
import os
import signal
import threading

import pytest

from lab import sandbox
from lab.clients import ERRORS, Postgres, connect
from lab.load import Ledger, Pgbench
from lab.processes import freeze
from lab.sandbox import (
    ADDRESS,
    fault,
    history,
    run,
    service,
    settle,
    wait_for_event,
    wait_for_state,
    wait_until,
)


@pytest.fixture
def before():
    return settle()


@pytest.fixture
def ledger(before):
    """Afterwards, nothing acknowledged may be missing."""
    with Ledger() as running:
        yield running
        running.verify()


def test_ten_failovers_in_a_row_lose_nothing(ledger):
    run("pgbench", "--initialize", "--scale=2", "--quiet")
    with Pgbench():
        for _ in range(10):
            ledger.wait_for_rows(20)
            old = wait_for_state("healthy")
            fault("crash", "primary")
            new = wait_for_state("healthy", after=old["serial"])
            assert new["primary"] != old["primary"]
            ledger.verify()
            fault("restart", old["primary"])
    settle()  # Each restarted host's old container is removed.
    assert sandbox.overlays() == []
    connect().check_integrity()
    sums = Postgres().query(
        """SELECT (SELECT sum(abalance) FROM pgbench_accounts), (SELECT sum(tbalance) FROM pgbench_tellers),
                                      (SELECT sum(bbalance) FROM pgbench_branches), (SELECT sum(delta) FROM pgbench_history)"""
    )
    assert len(set(sums[0])) == 1 and sums[0][0] is not None


def test_a_primary_that_returns_first_keeps_its_clients(before, ledger):
    fault("freeze", "primary")
    wait_for_state("speculating")
    fault("thaw", "primary")
    assert settle()["serial"] == before["serial"]
    ledger.verify()
    assert ledger.connections_lost == 0
    assert history()[-1]["kind"] in ("false_alarm", "aborted")


def test_an_old_primary_that_resumes_serves_nobody(before, ledger):
    routed, direct = Postgres(), Postgres(host=ADDRESS[before["primary"]])
    fault("freeze", "primary")
    wait_for_state("healthy", after=before["serial"])
    outcome = []

    def write_directly():
        try:
            outcome.append(direct.put("stale", 1))
        except ERRORS as error:
            outcome.append(error)

    writer = threading.Thread(target=write_directly)
    writer.start()
    fault("thaw", "primary")
    with pytest.raises(ERRORS):
        routed.get("anything")
    writer.join(60)
    assert isinstance(outcome[0], ERRORS)
    settle()
    assert connect().get("stale") is None


def test_a_short_storage_drop_is_ridden_out_and_a_long_one_fails_over(before, ledger):
    host = before["primary"]

    def stalled_ms():
        status = json.loads(run("docker", "volume", "inspect", "specreds.status", on=host))[0][
            "Status"
        ]
        return max(volume.get("stalled_ms", 0) for volume in status["volumes"].values())

    sandbox.partition(host, "storage")
    wait_until("the disk to stall", lambda: stalled_ms() > 300)
    sandbox.reconnect(host)
    ledger.verify()
    assert (settle()["serial"], ledger.connections_lost) == (before["serial"], 0)
    assert " rw," in run("grep", "/run/specreds/mounts/", "/proc/mounts", on=host)

    sandbox.partition(host, "storage")
    wait_for_state("healthy", after=before["serial"])
    sandbox.reconnect(host)


def test_a_hung_disk_is_a_failure_though_the_port_answers(before, ledger):
    [server] = sandbox.pids(before["primary"], "serve-device")
    freeze(server)
    assert Postgres().query("SELECT 1") == [(1,)]
    event = wait_for_event("failover", after=before["serial"])
    os.kill(server, signal.SIGCONT)
    assert event["cause"] == "the disk is not answering"


def test_a_primary_that_only_writes_is_ended_by_a_final_speculation(before, ledger):
    # Its clients and the monitors cannot reach it, but a job inside goes on writing.
    job = "while :; do date >/data/busy; sync -f /data; sleep 0.05; done"
    run(
        "docker",
        "exec",
        "--detach",
        f"specreds-postgres-{before['serial']}",
        "sh",
        "-c",
        job,
        on=before["primary"],
    )
    for peer in ("control", *sandbox.MONITORS):
        sandbox.partition(before["primary"], peer)
    event = wait_for_event("failover", after=before["serial"])
    sandbox.reconnect(before["primary"])
    aborts = [e for e in history() if e["serial"] > before["serial"] and e["kind"] == "aborted"]
    assert event["final"] and [e["cause"] for e in aborts] == ["the primary wrote to the disk"] * 3


def test_the_new_primary_dies_during_its_fold(before, ledger):
    client = Postgres()
    client.query("CHECKPOINT")
    # Recovery rewrites all of this on the child, so that the fold has work to do.
    client.query(
        "CREATE TABLE ballast AS SELECT n, repeat('x', 900) FROM generate_series(1, 60000) n"
    )
    fault("crash", before["primary"])
    second = wait_until(
        "a promotion", lambda: (now := service())["serial"] > before["serial"] and now
    )
    fault("cut", second["primary"])
    assert sandbox.overlays(), "the fold was over too soon for this test"
    wait_for_state("healthy", after=second["serial"])
    for host in (before["primary"], second["primary"]):
        fault("restart", host)
    settle()
    assert Postgres().query("SELECT count(*) FROM ballast") == [(60000,)]
    assert sandbox.overlays() == []
    Postgres().query("DROP TABLE ballast")


def test_switchover_is_clean_and_failover_is_final(before, ledger):
    target = next(host for host in sandbox.HOSTS if host != before["primary"])
    assert f"primary on {target}" in run("specreds", "switchover", "--to", target)
    log = sandbox.attempt(
        "docker", "logs", f"specreds-postgres-{service()['serial']}", on=target
    ).stderr
    assert "database system was shut down" in log and "recovery" not in log
    assert "already on" in sandbox.attempt("specreds", "failover", "--to", target).stderr
    switched = settle()
    run("specreds", "failover", "postgres")
    assert wait_for_event("failover", after=switched["serial"])["final"]
    assert [event["kind"] for event in history()[-2:]] == ["switchover", "failover"]


def test_a_server_that_refuses_the_probe_is_not_failed_over(before):
    admin = Postgres()
    admin.query("ALTER ROLE postgres PASSWORD 'changed'")
    try:
        now = wait_until("a complaint", lambda: (seen := service())["problems"] and seen)
        assert now["state"] == "healthy" and "password authentication failed" in now["problems"][0]
    finally:
        admin.query("ALTER ROLE postgres PASSWORD %s", os.environ["PGPASSWORD"])
    assert settle()["serial"] == before["serial"]
    everything = run("specreds", "status") + "".join(
        log.read_text() for log in sandbox.STATE.glob("*/[md]*r.log")
    )
    assert os.environ["PGPASSWORD"] not in everything


def test_the_other_monitor_takes_over_and_fails_over(before, ledger):
    leader = sandbox.status()["leader"]
    fault("crash", "monitor")
    fault("crash", before["primary"])
    wait_for_state("healthy", after=before["serial"])
    assert sandbox.status()["leader"] != leader
    fault("restart", "monitor")
    fault("restart", before["primary"])
    assert sandbox.pids(leader, "^specreds monitor")
