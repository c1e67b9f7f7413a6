import errno
import json
import signal
from pathlib import Path

from lab import sandbox
from lab.load import Ledger
from lab.sandbox import ADDRESS, STATE, attempt, run, wait_until
from support.deployment import steady
from support.disks import FAULTS


def leader(deployment):
    return sandbox.status(*deployment.options)["leader"]


def test_the_leader_dies_at_each_step_of_one_failover(deployment):
    """Each successor gets one step further before it is killed in turn."""
    deployment.add_service()
    before = deployment.start({**FAULTS, "FAULT_KILL_AT_LOG": "super for"})
    with Ledger(deployment.client) as ledger:
        deployment.docker(before, "pause")
        steps = ["seal for", "start for", "promote for", "cut for", "release for", None]
        for number, step in enumerate(steps):
            assert list(deployment.monitors.values())[-1].wait(120) == -signal.SIGKILL
            deployment.start_monitor(
                f"next{number}", step and {**FAULTS, "FAULT_KILL_AT_LOG": step}
            )
        deployment.wait("healthy", after=before["serial"])
        ledger.verify()
    after = deployment.settle()
    assert (
        f"cut for instance {after['serial']} "
        in deployment.log().split(f"release for instance {after['serial']} ")[0]
    ), "the promoted one was kept"


def test_a_leader_that_wakes_after_its_successor_does_no_harm(deployment):
    deployment.add_service()
    deployment.start({**FAULTS, "FAULT_STOP_AT_LOG": "cut for instance 2"})
    deployment.start_monitor("second")
    with Ledger(deployment.client) as ledger:
        # It stops as it is about to route to instance 2. Its successor goes on to instance 3.
        deployment.docker(deployment.service(), "pause")
        deployment.docker(deployment.wait("healthy", after=1), "pause")
        third = deployment.wait("healthy", after=2)
        ledger.wait_for_rows()
        losses = ledger.connections_lost
        deployment.monitors["first"].send_signal(signal.SIGCONT)
        wait_until("it to stand by", lambda: deployment.log().count("first: is standing by") == 2)
        ledger.verify()
        assert ledger.connections_lost == losses
    assert (leader(deployment), steady(deployment.settle())) == ("second", steady(third))
    assert deployment.haproxy.target(third["name"]) == ADDRESS[third["primary"]]


def test_a_route_command_does_not_outlive_the_lease(deployment):
    started = deployment.directory / "pid"
    script = f"echo $$ >{started}.new; mv {started}.new {started}; exec sleep 600"
    deployment.add_service()["route"] = {"kind": "command", "command": ["sh", "-c", script]}
    deployment.start_monitor()
    wait_until("the command", started.exists)
    locks = run(
        "rados", "-p", "rbd", "lock", "info", f"specreds_monitor.{deployment.name}", "leader"
    )
    command = Path("/proc", started.read_text().strip())
    run("ceph", "osd", "blocklist", "add", json.loads(locks)["lockers"][0]["addr"])
    # Its own time limit is 20 s.
    wait_until("the command to be killed", lambda: not command.exists(), 15)
    wait_until("it to step down", lambda: "is no longer the leader" in deployment.log())


def test_with_no_monitor_the_service_runs_and_the_next_adopts_it(deployment):
    deployment.add_service()
    before = deployment.start()
    with Ledger(deployment.client) as ledger:
        deployment.monitors["first"].terminate()
        assert deployment.monitors["first"].wait(30) == 0
        assert deployment.service()["state"] == "unmonitored"
        assert "no monitor is leading" in attempt("specreds", "pause", *deployment.options).stderr
        ledger.wait_for_rows()
        assert steady(deployment.start()) == steady(before)
        ledger.verify()
        assert ledger.connections_lost == 0


def add_user(name, mon, osd):
    keyring = STATE / f"{name}.keyring"
    keyring.write_text(
        run("ceph", "auth", "get-or-create", f"client.{name}", "mon", mon, "osd", osd) + "\n"
    )
    return {"user": name, "keyring": str(keyring)}


def test_a_user_who_may_not_blocklist_is_told_at_start_up(deployment, name, image):
    user = add_user(name, "allow r", "profile rbd pool=rbd")
    deployment.config["ceph"].update(user)
    assert deployment.start_monitor().wait(60) == errno.EACCES
    assert "may not blocklist" in deployment.log() and "mon 'profile rbd'" in deployment.log()
    assert (
        f"fix: ceph auth caps client.{name}"
        in attempt("specreds", "doctor", *deployment.options).stdout
    )

    device = run("rbd", "map", "-t", "specreds", image)
    refusal = attempt("rbd", "super", "--no-map", image, "--id", name, "--keyring", user["keyring"])
    assert (refusal.returncode, "profile rbd" in refusal.stderr) == (errno.EACCES, True)
    assert attempt("rbd", "collapse", "--promote", image).returncode == errno.ENOENT
    run("rbd", "unmap", device)


def test_a_reader_may_see_the_status_but_give_no_command(name):
    user = add_user(name, "allow r", "profile rbd-read-only pool=rbd, allow pool rbd class lock r")
    config = STATE / f"{name}.toml"
    config.write_text(
        (STATE / "specreds.toml")
        .read_text()
        .replace('user = "specreds"', f'user = "{name}"\nkeyring = "{user["keyring"]}"')
    )
    assert sandbox.service("--config", config)["state"] == "paused"
    refusal = attempt("specreds", "resume", "--config", config)
    assert (refusal.returncode, "may not write" in refusal.stderr) == (errno.EPERM, True)
    assert sandbox.service()["state"] == "paused"
