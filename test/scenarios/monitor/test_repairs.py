"""What the status says when an application cannot run, and the commands that mend it."""

import errno
import os
import pty
import subprocess

import pytest

from lab.load import Ledger
from lab.sandbox import HOSTS, run, wait_until
from support.deployment import SERVE, ports

SECRET = "hunter2-hunter2"
# Docker keeps the order of lines only within one stream.
PICKY = (
    'echo "starting with $TOKEN"; if [ -f /data/broken ]; then seq 500 >&2;'
    r' printf "\033[2Jbad setting for $TOKEN\n" >&2; exit 7; fi; ' + SERVE
)


@pytest.fixture
def picky(deployment):
    (deployment.directory / "token").write_text(SECRET)
    deployment.add_service(PICKY, env_files={"TOKEN": "token"})
    return deployment.start()


def test_a_loop_explains_itself_and_can_be_repaired(deployment, picky):
    deployment.client().put("kept", 1)
    assert deployment.run("logs") == "starting with ***"
    assert deployment.run("shell", "--", "sh", "-c", "cat >/data/broken", stdin="typo") == ""
    deployment.docker(picky, "kill")
    now = deployment.wait_for_problem("exit code 7")
    assert "?[2Jbad setting for ***" in str(now["problems"])
    assert now["last_exit"]["exit_code"] == 7 and len(now["last_exit"]["last_lines"]) == 20
    event = wait_until(
        "the history", lambda: [e for e in deployment.history() if e["kind"] == "failed_start"]
    )[0]
    assert "?[2Jbad setting for ***" in event["exit"]["last_lines"]
    logs = deployment.attempt("logs")
    assert "bad setting for ***" in logs.stdout and "exit code 7" in logs.stderr
    everything = (
        logs.stdout + deployment.log() + deployment.run("status") + deployment.run("history")
    )
    assert SECRET not in everything and "\033" not in everything
    assert "FAIL  status of" in deployment.attempt("doctor").stdout
    # Of the instance that has ended, and perhaps of the next.
    assert 2 <= len(deployment.run("logs", "--tail=2").splitlines()) <= 4

    failed = deployment.attempt("shell", "--repair", "--", "sh", "-c", "cat broken; exit 3")
    assert (failed.returncode, failed.stdout) == (3, "typo") and "still does not" in failed.stderr
    assert "is healthy" in deployment.attempt("shell", "--repair", "--", "rm", "broken").stderr
    assert deployment.settle()["last_exit"] is None and deployment.client().get("kept") == 1

    # The error is mended, so it is not shown again, even when there is nothing else to show.
    stored = ("rados", "--pool=rbd", "listomapkeys", f"specreds_output.{deployment.name}")
    wait_until("the old output to go", lambda: not run(*stored))
    last = deployment.service()["serial"]
    deployment.run("pause")
    deployment.run("shell", "--repair", "--", "true")
    logs = deployment.attempt("logs")
    assert logs.stdout == "starting with ***\n" and f"Instance {last} on" in logs.stderr
    doctor = deployment.attempt("doctor")
    assert doctor.returncode == 1 and "paused and stopped" in doctor.stdout
    # With no primary there is nothing to spare, and only the repair's own start finds a mistake.
    assert "nobody2" in deployment.attempt("shell", "--repair", "--user=nobody2").stderr
    wait_until("the history", lambda: "could not be started" in deployment.run("history"))
    deployment.run("resume")
    deployment.wait("healthy", after=last)


def test_an_out_of_memory_kill_is_named(deployment):
    script = f"[ ! -f /data/values.db ] || exec tail /dev/zero; {SERVE}"
    deployment.add_service(script, memory="16 MiB")
    deployment.docker(deployment.start(), "kill")
    assert deployment.wait_for_problem("ran out of memory")["last_exit"]["out_of_memory"]


def test_logs_follow_the_primary_and_a_shell_has_pipes_and_a_terminal(deployment, picky):
    with subprocess.Popen(deployment.words("logs", "--follow"), stdout=subprocess.PIPE) as logs:
        try:
            assert logs.stdout.readline() == b"starting with ***\n"
            deployment.run("switchover")
            assert logs.stdout.readline() == b"starting with ***\n"
        finally:
            logs.kill()

    data = os.urandom(5 << 20)
    script = "cat; echo done >&2; exit 9"
    piped = subprocess.run(
        deployment.words("shell", "--", "sh", "-c", script),
        input=data,
        capture_output=True,
        timeout=60,
    )
    assert (piped.returncode, piped.stderr, piped.stdout == data) == (9, b"done\n", True)
    assert deployment.run("shell", "--user=12", "--", "id", "-u") == "12"
    for options in ([], ["--repair"]):
        ours, theirs = pty.openpty()
        with subprocess.Popen(
            deployment.words("shell", *options), stdin=theirs, stdout=theirs
        ) as shell:
            seen = b""
            while b"# " not in seen:
                seen += os.read(ours, 4096)
            os.write(ours, b"[ -t 0 ] && exit 42\n")
            assert shell.wait(60) == 42


def test_a_repair_survives_a_second_operator_a_new_leader_and_its_own_operator(deployment, picky):
    script = "echo begun; until [ -f /tmp/enough ]; do date >work; sync -f .; sleep 0.2; done; echo whole >work; sync -f .; exec sleep 600"
    with subprocess.Popen(
        deployment.words("shell", "--repair", "--", "sh", "-c", script), stdout=subprocess.PIPE
    ) as first:
        try:
            assert first.stdout.readline() == b"begun\n"
            second = deployment.attempt("shell", "--repair", "--", "true")
            assert (second.returncode, "another operator" in second.stderr) == (errno.EBUSY, True)
            for verb in ("switchover", "failover"):
                assert "being repaired" in deployment.attempt(verb).stderr
            refusal = deployment.attempt("shell", "--", "true").stderr
            assert "is repairing" in refusal and "--repair" not in refusal
            doctor = deployment.attempt("doctor")
            assert doctor.returncode == 1 and "fix: wait for that operator" in doctor.stdout
            deployment.run("resume")
            deployment.replace_leader()
            repair = deployment.wait("repairing")["repair"]
        finally:
            first.kill()
    container = {"name": picky["name"], "primary": repair["host"], "serial": repair["serial"]}
    deployment.docker(container, "exec", "touch", "/tmp/enough")
    deployment.wait("healthy", after=repair["serial"])
    assert deployment.run("shell", "--", "cat", "/data/work") == "whole"
    [event] = [event for event in deployment.history() if event["kind"] == "repair"]
    assert "operator was gone" in event["cause"]


def test_a_mistyped_repair_stops_nothing_and_an_aborted_one_ends(deployment, picky):
    for words in (["--user=typo"], ["--user=root:typo"], ["--", "typo"]):
        refused = deployment.attempt("shell", "--repair", *words)
        assert refused.returncode == errno.EINVAL, refused.stderr
        assert "was not stopped" in refused.stderr and "typo" in refused.stderr
    assert deployment.settle()["serial"] == picky["serial"]
    for host in HOSTS:
        assert not run("docker", "ps", "--all", "--quiet", "--filter=name=rehearsal", on=host)
    with subprocess.Popen(
        deployment.words("shell", "--repair", "--", "sh", "-c", "echo begun; exec sleep 600"),
        stdout=subprocess.PIPE,
    ) as repair:
        repair.stdout.readline()
        assert "whose command is killed" in deployment.run("abort")
        assert repair.wait(60) == errno.ECANCELED
    deployment.settle()


@pytest.mark.parametrize("filesystem", ["ext4", "xfs"])
def test_a_full_disk_is_announced_and_one_command_grows_it(deployment, filesystem):
    url = f"127.0.0.1:{next(ports)}"
    deployment.config["monitor"] = {"listen": url}
    service = deployment.add_service(
        f"dd if=/dev/zero of=/data/room bs=1M count=2 && rm /data/room && {SERVE}; seq 5 >&2; exit 1"
    )
    service["filesystem"] = filesystem
    run("rbd", "resize", "--no-progress", "--size=320M", service["name"])
    deployment.start()
    free = wait_until("its space", lambda: deployment.service()["space"])["free_bytes"]

    with Ledger(deployment.client) as ledger:
        deployment.run("shell", "--", "fallocate", "-l", free * 95 // 100, "/data/ballast")
        assert deployment.wait_for_problem("nearly full")["state"] == "healthy"
        metrics = dict(
            line.rsplit(" ", 1) for line in run("curl", "-s", f"{url}/metrics").splitlines()
        )
        assert (
            0
            < float(metrics[f'specreds_disk_free_bytes{{service="{service["name"]}"}}'])
            < free / 10
        )
        assert "FREE INODES" in deployment.run("status")
        for size, words in (("100M", "cannot shrink"), ("400", "its unit"), ("6000T", "too large")):
            assert words in deployment.attempt("grow", "--size", size).stderr
        restarts = deployment.service()["space"]["grows_unmounted"]
        if restarts:
            ours, theirs = pty.openpty()
            os.write(ours, b"n\n")
            words = deployment.words("grow", "--size", "400M")
            declined = subprocess.run(words, stdin=theirs, stderr=theirs, timeout=60)
            assert declined.returncode == errno.ECANCELED
            assert b"take a snapshot first" in os.read(ours, 4096)
            assert "320 MiB" in run("rbd", "info", service["name"])
        grown = deployment.attempt("grow", "--size", "400M")
        assert "Its file system has" in grown.stdout, grown.stderr
        assert ("Restarting it" in grown.stdout) == ("snapshot first" in grown.stderr) == restarts
        assert deployment.settle()["space"]["free_bytes"] > 60 << 20
        ledger.verify()

    deployment.attempt("shell", "--", "sh", "-c", "cat /dev/zero >/data/more; sync -f /data")
    full = deployment.wait_for_problem("the file system is full")
    assert full["state"] == "degraded"
    deployment.docker(full, "kill")
    assert "is full" in deployment.wait_for_problem("No space left on device")["problems"][0]
    deployment.run("grow", "--size", "600M")
    assert deployment.settle()["space"]["free_bytes"] > 150 << 20
    assert {key for key, _ in ledger.acknowledged} <= deployment.client().keys()
