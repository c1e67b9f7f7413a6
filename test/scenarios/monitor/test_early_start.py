"""A backup that starts on a guess, before its primary has missed a probe."""

import re

import pytest

from lab import nemesis, sandbox
from lab.sandbox import ADDRESS, HOSTS, STATE, run, wait_until


def has_pulse(host):
    """No other connection to its Docker has so many small packets."""
    sockets = run("ss", "--tcp", "--info", "dst", f"{ADDRESS[host]}:2376")
    counts = re.findall(r"bytes_sent:(\d+).*? data_segs_out:(\d+)", sockets)
    return any(int(sent) < 110 * int(packets) for sent, packets in counts)


@pytest.fixture
def primary(deployment):
    """Its probe is slow to miss, which leaves time to act on a guess."""
    deployment.add_service()["probe"].update(timeout="7s", connect_timeout="7s")
    status = deployment.start()
    deployment.docker(status, "exec", "sh", "-c", "echo old >/data/note; sync -f /data")
    wait_until("the monitor to watch its host", lambda: has_pulse(status["primary"]))
    return status


def unheard(primary):
    return nemesis.partitioned(primary["primary"], ("control",), ("input", "output"))


def fences():
    return set(re.findall(r"\S+/\d+", run("ceph", "osd", "blocklist", "ls")))


def wait_for_guess(primary):
    guess = {**primary, "serial": primary["serial"] + 1}
    query = ("docker", "ps", "--quiet", f"--filter=name=-{guess['name']}-{guess['serial']}$")
    hosts = wait_until("a guess", lambda: [host for host in HOSTS if run(*query, on=host)])
    return {**guess, "primary": hosts[0]}


def test_a_guess_that_is_right_becomes_the_primary(deployment, primary):
    deployment.client().put("key", 7)
    with sandbox.unplugged(primary["primary"]):
        guess = wait_for_guess(primary)
        deployment.docker(guess, "exec", "dd", "if=/data/note", "of=/data/copy", "conv=fsync")
        after = deployment.wait("healthy", after=primary["serial"])
    assert after["serial"] == guess["serial"]
    assert sandbox.wait_for_event("failover", *deployment.options, after=0)["early"]
    deployment.settle()
    deployment.run("switchover")
    assert deployment.docker(deployment.wait("healthy"), "exec", "cat", "/data/copy") == "old"
    assert deployment.client().get("key") == 7


def test_a_guess_that_missed_a_write_is_replaced_and_leaves_no_trace(deployment, primary):
    with nemesis.disk_frozen(primary):
        sandbox.partition(primary["primary"], "control")
        guess = wait_for_guess(primary)
        script = "cat /data/note; echo torn >/data/litter; sync -f /data"
        assert deployment.docker(guess, "exec", "sh", "-c", script) == "old"
    deployment.docker(primary, "exec", "sh", "-c", "echo new >/data/note; sync -f /data")
    with sandbox.unplugged(primary["primary"]):
        after = deployment.wait("healthy", after=primary["serial"])
    sandbox.reconnect(primary["primary"])
    assert "the primary changed what the backup had read" in deployment.log()
    assert after["serial"] > guess["serial"]
    assert deployment.docker(after, "exec", "sh", "-c", "cat /data/note /data/lit* || :") == "new"
    sandbox.wait_for_event("failover", *deployment.options, after=0)
    assert sorted(event["kind"] for event in deployment.history()) == ["failover", "start"]


def test_a_silence_that_ends_before_a_probe_is_missed_costs_no_fence(deployment, primary):
    before = fences()
    with unheard(primary), nemesis.disk_frozen(primary):
        guess = wait_for_guess(primary)
        # It cannot be killed while it waits for room in its disk's memory.
        fill = "dd if=/dev/zero of=/data/large bs=1M count=48 oflag=direct"
        deployment.docker(guess, "exec", "sh", "-c", f"{fill} >/dev/null 2>&1 &")
        size = ("exec", "sh", "-c", "stat -c %s /data/large || echo 0")
        wait_until("it to fill", lambda: int(deployment.docker(guess, *size)) >= 28 << 20)
    assert deployment.settle()["serial"] == primary["serial"]
    assert fences() <= before
    said = (STATE / guess["primary"] / "driver.log").read_text()
    assert re.search(f"{guess['name']}-{guess['serial']}.*the guess was called off", said)
    assert [event["kind"] for event in deployment.history()] == ["start"]


def test_no_host_mounts_a_disk_whose_primary_is_seen_to_live(deployment, primary):
    with unheard(primary):
        wait_until("the guess to end", lambda: "still reaches Ceph" in deployment.log())
    assert deployment.settle()["serial"] == primary["serial"]


def test_it_can_be_turned_off(deployment):
    deployment.add_service()["start_early"] = False
    before = deployment.start()
    with sandbox.unplugged(before["primary"]):
        assert not sandbox.wait_for_event("failover", *deployment.options, after=0)["early"]
