import json
import re
import signal
import subprocess

from lab import sandbox
from lab.load import Ledger
from lab.processes import frozen
from lab.sandbox import PROJECT, attempt, fault, run, wait_until
from support.deployment import ports, steady


def test_pause_watch_logs_hook_and_metrics(deployment):
    events, url = deployment.directory / "events", f"127.0.0.1:{next(ports)}"
    deployment.config["monitor"] = {
        "listen": url,
        "log_format": "json",
        "event_hook": ["sh", "-c", f'echo "$SPECREDS_EVENT_JSON" >>{events}'],
    }
    deployment.add_service()
    before = deployment.start()
    with subprocess.Popen(
        ["specreds", "status", "--watch", "--json", *deployment.options], stdout=subprocess.PIPE
    ) as watch:
        states = (json.loads(line)["services"][0] for line in watch.stdout)
        assert next(states)["state"] == "healthy"
        run("specreds", "pause", *deployment.options)
        deployment.docker(before, "pause")
        assert next(status for status in states if status["problems"])["state"] == "paused"
        assert "is paused" in attempt("specreds", "failover", *deployment.options).stderr
        assert "super" not in deployment.log()
        run("specreds", "resume", *deployment.options)
        assert next(status for status in states if status["state"] == "healthy")["serial"] == 2
        watch.terminate()

    assert all(
        set(json.loads(line)) == {"time", "level", "subject", "message"}
        for line in deployment.log().splitlines()
    )
    wait_until("the hook", lambda: len(events.read_text().splitlines()) == 2)
    failover = json.loads(events.read_text().splitlines()[1])
    assert failover.pop("version") == 1 and failover == deployment.history()[1]
    assert all(
        failover[f"{step}_ms"] >= 0
        for step in ("detection", "super", "start", "recovery", "switch")
    )
    assert re.search(
        r"failover +host\d +host\d( +\d+\.\d\ds){5} +missed probe",
        run("specreds", "history", *deployment.options),
    )

    wait_until("its space", lambda: deployment.service()["space"])
    metrics = run("curl", "--silent", f"{url}/metrics") + "\n"
    run("promtool", "check", "metrics", stdin=metrics)
    assert f'specreds_events_total{{service="{before["name"]}",kind="failover"}} 1' in metrics
    names = set(re.findall(r"^specreds_\w+", metrics, re.M))
    alerts = PROJECT / "packaging/alerts.yml"
    run("promtool", "check", "rules", alerts)
    reference = (PROJECT / "docs/reference.md").read_text()
    documented = set(re.findall(r"^\| `(specreds_\w+)`", reference, re.M))
    assert set(re.findall(r"specreds_\w+", alerts.read_text())) <= documented
    assert names == {
        name for name in documented if not re.search("_(replica|snapshot|drill)_", name)
    }
    assert json.loads(run("curl", "--silent", f"{url}/status"))["leading"]
    assert attempt("curl", "--fail", "--data", "x", f"{url}/status").returncode != 0


def test_reload(deployment):
    deployment.add_service()
    before = deployment.start()
    deployment.path.write_text(deployment.path.read_text().replace("format", "fromat"))
    deployment.monitors["first"].send_signal(signal.SIGHUP)
    wait_until(
        "the refusal",
        lambda: "keeping the old configuration" in deployment.log()
        and "'format'?" in deployment.log(),
    )
    deployment.config["service"][0]["disk"] = "rbd/another"
    deployment.reload()
    wait_until("the refusal", lambda: "cannot change" in deployment.log())

    deployment.config["service"][0]["disk"] = f"rbd/{before['name']}"
    added = deployment.add_service()
    deployment.reload()
    deployment.wait("healthy", added["name"])
    assert steady(deployment.service()) == steady(before)
    del deployment.config["service"][0]
    deployment.reload()
    wait_until("the removal", lambda: "no longer watched" in deployment.log())
    deployment.client().put("still serving", 1)


def test_state_from_a_newer_version_is_left_untouched(deployment):
    service = deployment.add_service()
    table = ("rados", "-p", "rbd")
    run(
        *table,
        "setomapval",
        f"specreds_services.{deployment.name}",
        service["name"],
        '{"version":3}',
    )
    deployment.start_monitor()
    assert "newer SpecREDS" in deployment.wait("blocked")["problems"][0]
    assert (
        run(*table, "getomapval", f"specreds_services.{deployment.name}", service["name"], "-")
        == '{"version":3}'
    )


def test_when_ceph_is_the_trouble_the_primary_is_left_alone(deployment):
    deployment.add_service()["probe"]["disk_timeout"] = "2s"
    before = deployment.start()
    with Ledger(deployment.client) as ledger:
        fault("freeze", "storage")
        unknown = attempt("specreds", "status", "--json", *deployment.options)
        fault("thaw", "storage")
        assert (
            unknown.returncode != 0
            and "cannot reach Ceph" in json.loads(unknown.stdout)["services"][0]["problems"][0]
        )
        ledger.verify()
        assert deployment.settle()["serial"] == before["serial"]

        with sandbox.full_pool():
            deployment.wait_for_problem("the pool is full")
        ledger.verify()
        assert (deployment.settle()["serial"], ledger.connections_lost) == (before["serial"], 0)


def test_a_stall_of_ceph_is_one_line_and_starts_no_speculation(deployment):
    """One OSD hangs, so every write waits while most reads still work."""
    url = f"127.0.0.1:{next(ports)}"
    deployment.config["monitor"] = {"listen": url}
    deployment.add_service()["probe"].update(disk_timeout="2s", timeout="2s")
    before = deployment.start()
    lease = json.loads(
        run("ceph", "osd", "map", "rbd", f"specreds_monitor.{deployment.name}", "--format=json")
    )
    [osd] = sandbox.pids("storage", f"^ceph-osd .*--id {lease['acting'][-1]}")

    def stalled():
        now = json.loads(run("curl", "--silent", f"{url}/status"))["services"]
        return now and now[0]["state"] == "degraded" and now[0]

    with Ledger(deployment.client) as ledger:
        with frozen(osd):
            [problem] = wait_until("the status to say so", stalled)["problems"]
            assert problem.startswith("Ceph does not take writes")
            wait_until("it to step down", lambda: "is no longer the leader" in deployment.log())
        ledger.verify()
        assert (deployment.settle()["serial"], ledger.connections_lost) == (before["serial"], 0)
    # Each placement group recovers from the OSD's absence in its own time.
    history = ("specreds", "history", *deployment.options)
    wait_until("Ceph to have the history", lambda: sandbox.attempt(*history).returncode == 0)
    assert [event["kind"] for event in deployment.history()] == ["start"]
    assert "super" not in deployment.log()
