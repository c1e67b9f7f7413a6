"""What the status says when an application cannot run, and the commands that mend it."""

import errno
import os
import pty
import subprocess

import pytest

from lab.load import Ledger
from lab.sandbox import run, wait_until
from support.deployment import SERVE, ports

SECRET = "hunter2-hunter2"
PICKY = (
    'echo "starting with $TOKEN"; if [ -f /data/broken ]; then seq 500;'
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

    failed = deployment.attempt("shell", "--repair", "--", "sh", "-c", "cat broken; exit 3")
    assert (failed.returncode, failed.stdout) == (3, "typo") and "still does not" in failed.stderr
    assert "is healthy" in deployment.attempt("shell", "--repair", "--", "rm", "broken").stderr
    assert deployment.settle()["last_exit"] is None and deployment.client().get("kept") == 1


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
            assert "--repair" in deployment.attempt("shell", "--", "true").stderr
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


def test_a_repair_that_cannot_start_or_is_aborted_gives_the_service_back(deployment, picky):
    assert deployment.attempt("shell", "--repair", "--user=nobody2", "--", "true").returncode
    deployment.wait("healthy", after=picky["serial"])
    with subprocess.Popen(
        deployment.words("shell", "--repair", "--", "sh", "-c", "echo begun; exec sleep 600"),
        stdout=subprocess.PIPE,
    ) as repair:
        repair.stdout.readline()
        deployment.run("abort")
        assert repair.wait(60) == errno.ECANCELED
    deployment.settle()


@pytest.mark.parametrize("filesystem", ["ext4", "xfs"])
def test_a_full_disk_is_announced_and_one_command_grows_it(deployment, filesystem):
    url = f"127.0.0.1:{next(ports)}"
    deployment.config["monitor"] = {"listen": url}
    service = deployment.add_service(
        f"dd if=/dev/zero of=/data/room bs=1M count=2 && rm /data/room && {SERVE}"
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
        for size, words in (("100M", "cannot shrink"), ("400", "with its unit")):
            assert words in deployment.attempt("grow", "--size", size).stderr
        assert "Its file system has" in deployment.run("grow", "--size", "400M")
        assert deployment.settle()["space"]["free_bytes"] > 60 << 20
        ledger.verify()

    deployment.attempt("shell", "--", "sh", "-c", "cat /dev/zero >/data/more; sync -f /data")
    full = deployment.wait_for_problem("the file system is full")
    assert full["state"] == "degraded"
    deployment.docker(full, "kill")
    assert "is full" in str(deployment.wait_for_problem("No space left on device")["problems"])
    deployment.run("grow", "--size", "600M")
    assert deployment.settle()["space"]["free_bytes"] > 150 << 20
    assert {key for key, _ in ledger.acknowledged} <= deployment.client().keys()
