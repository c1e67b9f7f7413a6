"""The sandbox and the demo leave the machine as they found it."""

import glob
import os
import signal
import subprocess

import pytest

from lab.sandbox import PROJECT, attempt, run, wait_until

SANDBOX = PROJECT / "tools/sandbox"


def machine():
    return {
        "networks": set(run("ps", "-eo", "netns=").split()) - {"-"},
        "loops": run("losetup", "--list", "--noheadings", "--output=NAME"),
        "mounts": run("findmnt", "--list", "--output=TARGET"),
        "links": run("ip", "-brief", "link"),
        "firewall": run("nft", "--stateless", "list", "ruleset"),
        "cgroups": glob.glob("/sys/fs/cgroup/specreds*") + glob.glob("/sys/fs/cgroup/*/specreds*"),
        "files": glob.glob("/var/tmp/specreds*")
        + glob.glob("/run/specreds")
        + glob.glob("/var/lib/specreds"),
    }


@pytest.fixture(autouse=True)
def nothing_is_left():
    before = machine()
    yield
    wait_until("the machine to be as it was", lambda: machine() == before, 20)


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGKILL])
def test_an_interrupted_start(monkeypatch, ending):
    state = "/var/tmp/specreds-interrupted"
    monkeypatch.setenv("SPECREDS_SANDBOX_DIR", state)
    with subprocess.Popen(
        [SANDBOX, "up"], preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
    ) as up:
        wait_until("a half-made sandbox", lambda: os.path.exists(f"{state}/host2/dockerd.log"))
        up.send_signal(ending)
    assert up.returncode != 0
    if ending == signal.SIGKILL:
        run(SANDBOX, "down")


def test_down_leaves_other_directories_alone(monkeypatch, tmp_path):
    (tmp_path / "precious").touch()
    monkeypatch.setenv("SPECREDS_SANDBOX_DIR", str(tmp_path))
    assert "not a sandbox" in attempt(SANDBOX, "down").stderr
    assert (tmp_path / "precious").exists()


def test_the_demo():
    output = run(PROJECT / "tools/demo", timeout=900)
    for words in (
        "Act 1",
        "detection",
        "acknowledged rows are there",
        "Act 2",
        "No connection was lost",
        "reads and writes are linearizable",
    ):
        assert words in output
