import errno
import json
import signal
import subprocess

import pytest

from lab import sandbox
from lab.load import Ledger
from lab.sandbox import ADDRESS, BUILD, HOSTS, STATE, attempt, run, wait_until
from storage.driver import restart_driver
from support.deployment import IMAGE, RECOVER_SLOWLY, SERVE
from support.disks import info

PHASES = ("detection", "super", "start", "recovery", "switch")


def leftovers(deployment):
    found = [name for host in HOSTS for name in sandbox.instances(host) if "drill" in name]
    found += [image for image in run("rbd", "list").split() if "drill" in image]
    return found + [
        line
        for line in run("rbd", "snap", "list", "--all", deployment.names[0]).splitlines()
        if "drill" in line
    ]


def begin_slow_drill(deployment, primary):
    """Returns it, with its host, once its backup runs."""
    host = next(one for one in HOSTS if one != primary)
    drill = subprocess.Popen(
        deployment.words("drill", "--json", "--on", host), stdout=subprocess.PIPE
    )
    wait_until("its backup", lambda: run("docker", "ps", "--quiet", "--filter=name=drill", on=host))
    return drill, host


def test_it_passes_touches_nothing_and_leaves_nothing(deployment):
    # Its backup starts only if it has the primary's data, and it then writes.
    script = "if [ -f /data/values.db ]; then grep -q witness /data/values.db* || exit 9; touch /data/drilled; sync /data; fi; "
    deployment.add_service(script + SERVE)["commit"] = "local-pipelined"
    before = deployment.start()
    assert deployment.snapshot("create", "empty").returncode == 0
    deployment.client().put("witness", 1)
    assert "needs another host" in deployment.attempt("drill", "--on", before["primary"]).stderr
    assert "it has: host1, host2" in deployment.attempt("drill", "--on", "nowhere").stderr
    assert "no snapshot 'never'" in deployment.attempt("drill", "--snapshot", "never").stderr
    with Ledger(deployment.client) as ledger:
        report = json.loads(deployment.run("drill", "--json"))
        ledger.verify()
        assert ledger.connections_lost == 0
    assert report["result"] == "passed" and report["host"] != before["primary"]
    assert report["outage_ms"] == sum(report[f"{phase}_ms"] for phase in PHASES)
    assert report["start_ms"] > 0 and not report["from_history"]
    assert deployment.attempt("shell", "--", "ls", "/data/drilled").returncode != 0

    old = deployment.attempt("drill", "--snapshot", "empty")
    assert old.returncode == 1 and "FAILED: the backup ended with exit code 9" in old.stdout
    assert deployment.service()["problems"] == [] and leftovers(deployment) == []
    assert [event["kind"] for event in deployment.history()] == ["start"]


@pytest.fixture
def holds_on_folds():
    """While these files exist, no fold of a large write ends."""
    holds = [STATE / host / "run/hold-fold" for host in HOSTS]
    for host in HOSTS:
        restart_driver(under=("env", f"LD_PRELOAD={BUILD}/test/libhold_fold.so"), host=host)
    for hold in holds:
        hold.touch()
    yield holds
    for hold in holds:
        hold.unlink(missing_ok=True)


def test_it_is_held_gives_way_to_a_real_failover_and_waits_for_the_fold(deployment, holds_on_folds):
    deployment.add_service(RECOVER_SLOWLY.format("true"))
    before = deployment.start()
    drill, host = begin_slow_drill(deployment, before["primary"])
    reach = f"nc -w 1 {ADDRESS['control']} {deployment.haproxy.ports[before['name']]} </dev/null"
    inside = ("docker", "exec", f"drill-specreds-{before['name']}", "sh", "-c")
    run("sh", "-c", f"busybox {reach}", on=host)
    assert "timed out" in attempt(*inside, reach, on=host).stderr

    deployment.docker(before, "pause")
    backup = deployment.wait_for_backup()
    wait_until(
        "the drill to end", lambda: not run("docker", "ps", "-q", "--filter=name=drill", on=host)
    )
    write = "dd if=/dev/urandom of=/data/large bs=1M count=12 conv=fsync && touch /tmp/go"
    deployment.docker(backup, "exec", "sh", "-c", write)
    deployment.wait("healthy", after=before["serial"])
    report = json.loads(drill.communicate(timeout=120)[0])
    assert (drill.returncode, report["result"]) == (errno.ECANCELED, "interrupted")
    assert "comes first" in report["cause"]
    assert [event["kind"] for event in deployment.history()] == ["start", "failover"]

    # The next one cannot remove that one's snapshot yet, which is no fault of the service.
    assert deployment.service()["folding"] and leftovers(deployment)
    deployment.config["service"][0]["container"]["command"] = ["sh", "-c", SERVE]
    deployment.write()
    with subprocess.Popen(deployment.words("drill"), stderr=subprocess.PIPE, text=True) as drill:
        assert any("being folded" in line for line in drill.stderr)
        for hold in holds_on_folds:
            hold.unlink()
        assert drill.wait(120) == 0
    assert leftovers(deployment) == []


def test_an_interrupted_one_tidies_up_and_the_monitor_does_after_a_killed_one(deployment):
    deployment.add_service(RECOVER_SLOWLY.format("true"))
    before = deployment.start()
    drill, _ = begin_slow_drill(deployment, before["primary"])
    drill.send_signal(signal.SIGINT)
    assert drill.wait(120) == errno.ECANCELED and leftovers(deployment) == []
    drill, _ = begin_slow_drill(deployment, before["primary"])
    [clone] = [image for image in run("rbd", "list").split() if "drill" in image]
    clone_id = info(clone)["id"]
    assert any(clone_id in overlay for overlay in sandbox.overlays())
    drill.kill()
    drill.wait()
    wait_until("the monitor to tidy up", lambda: not leftovers(deployment))
    assert not any(clone_id in overlay for overlay in sandbox.overlays())


def test_a_schedule_finds_what_would_break_a_failover(deployment):
    url = deployment.serve_web()
    service = deployment.add_service()
    before = deployment.start()
    working = service["container"]["command"]
    # The primary goes on as it is, and only the next instance would fail.
    service["container"]["command"] = ["sh", "-c", "echo unknown option; exit 3"]
    service["drills"] = {"every": "1 day"}
    deployment.reload()
    [problem] = deployment.wait_for_problem("its last drill failed")["problems"]
    assert "exit code 3: unknown option" in problem
    metric = f'specreds_drill_passed{{service="{before["name"]}"}} '
    assert metric + "0" in run("curl", "--silent", f"{url}/metrics")

    service["container"].update(command=working, image="absent")
    deployment.write()
    assert "does not have the image absent" in deployment.attempt("drill", "--new-image").stdout
    service["container"]["image"] = IMAGE
    deployment.reload()
    assert "Expect an outage of about" in deployment.run("drill")
    wait_until("the problem to go", lambda: not deployment.service()["problems"])
    metrics = run("curl", "--silent", f"{url}/metrics") + "\n"
    assert metric + "1" in metrics and "specreds_drill_outage_seconds{" in metrics
    run("promtool", "check", "metrics", stdin=metrics)
    deployment.haproxy.stop()
    deployment.wait("switching")
    assert "FAILED" in deployment.attempt("drill").stdout
