"""What specreds-host.service runs, when Docker or a disk is in trouble. test/scenarios/host has the unit itself."""

import subprocess

import pytest

from driver import HOST, docker, in_container, keep_running, restart_driver, shell, volume
from lab.processes import freeze, frozen
from lab.sandbox import PROJECT, attempt, pids, run
from support.disks import exported, server_of

HOOK = ("specreds", "volume-driver", "--id=specreds")


@pytest.fixture
def container(shell_image, image):
    """It has written a file, and not synced it."""
    running = keep_running(volume(image, format="true"), "--stop-signal=KILL")
    shell(running, "echo last words >/data/file")
    yield running
    run(*HOOK, "--hook=boot", on=HOST)
    docker("rm", "--force", running)
    restart_driver()  # Its status would say for some seconds more that the host is shutting down.


def run_with_a_slow_docker(hook):
    [engine] = pids(HOST, "^dockerd")
    command = [PROJECT / "tools/sandbox", "exec", "--on", HOST, "--", *HOOK, f"--hook={hook}"]
    with frozen(engine):
        process = subprocess.Popen(command, stderr=subprocess.PIPE, text=True)
        assert "still waiting" in process.stderr.readline()
    rest = process.communicate(timeout=120)[1]
    assert process.returncode == 0, rest


def test_both_wait_for_a_slow_docker(container, image):
    run_with_a_slow_docker("shutdown")
    assert run("rbd", "lock", "list", image) == ""
    assert "shutting down" in in_container(image, "true").stderr
    run_with_a_slow_docker("boot")
    assert in_container(image, "cat /data/file").stdout == "last words\n"


@pytest.mark.parametrize("reason", ["no Docker", "unless-stopped"])
def test_a_volume_that_stays_open_is_synced(container, image, reason):
    options = ["--docker-socket=/run/absent.sock"]
    if reason == "unless-stopped":
        options = []
        docker("update", "--restart=unless-stopped", container)
    result = attempt(*HOOK, "--hook=shutdown", *options, on=HOST)
    assert ("still open" in result.stderr) == (reason == "no Docker"), result
    assert b"last words\n" in exported(image)


def test_a_disk_that_does_not_answer_is_given_up(container, image):
    shell(container, "sync -f /data; echo never synced >/data/other")
    freeze(server_of(docker("volume", "inspect", "--format={{.Status.device}}", image), HOST))
    result = attempt(*HOOK, "--hook=shutdown", on=HOST)
    assert result.returncode == 0 and "does not answer" in result.stderr, result
    run(*HOOK, "--hook=boot", on=HOST)
    assert in_container(image, "cat /data/file").stdout == "last words\n"
