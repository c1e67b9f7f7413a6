import json
import re
import subprocess

import pytest

from lab.load import Ledger
from lab.processes import frozen
from lab.sandbox import BUILD, attempt, run, wait_until
from support.disks import server_of
from support.manual import commands_in


def succeeds(result):
    assert result.returncode == 0, result.stderr
    return result.stdout


def names(deployment):
    listed = json.loads(succeeds(deployment.snapshot("list", "--json")))
    return [snapshot["name"] for snapshot in listed["snapshots"]]


@pytest.mark.parametrize("commit", ["local", "local-pipelined"])
def test_a_snapshot_under_load_has_every_earlier_write_and_a_restore_loses_none(deployment, commit):
    deployment.add_service()["commit"] = commit
    before = deployment.start()
    with Ledger(deployment.client) as ledger:
        deployment.docker(before, "pause")
        deployment.wait("healthy", after=before["serial"])
        ledger.wait_for_rows()
        earlier = {key for key, _ in list(ledger.acknowledged)}
        lost = ledger.connections_lost
        succeeds(deployment.snapshot("create", "then"))  # It has to wait for the fold.
        ledger.wait_for_rows()
        assert ledger.connections_lost == lost
    deployment.client().put("later", 1)
    deployment.run("grow", "--size=256M", "--no-wait")

    for words, message in {
        ("create", "then"): "has a snapshot then already",
        ("create", "a@b"): "a snapshot's name is up to 63 letters",
        ("create", "auto-mine"): "begins with neither auto-",
        ("create", ""): "name: it is empty",
        ("restore", "then"): "nothing was changed. This would stop",
        ("restore", "never", "--yes"): "has no snapshot 'never'",
        ("remove",): "say which snapshot",
    }.items():
        assert message in deployment.snapshot(*words).stderr
    assert deployment.client().get("later") == 1

    kept = json.loads(succeeds(deployment.snapshot("restore", "then", "--yes", "--json")))[
        "kept_as"
    ]
    client = deployment.client()
    client.check_integrity()
    assert earlier <= client.keys() and client.get("later") is None
    assert json.loads(run("rbd", "info", "--format=json", before["name"]))["size"] == 256 << 20
    succeeds(deployment.snapshot("restore", kept, "--yes"))
    assert deployment.client().get("later") == 1
    for name in names(deployment):
        succeeds(deployment.snapshot("remove", name))
    assert run("rbd", "snap", "list", before["name"]) == ""


def test_nothing_starts_on_a_half_restored_disk(deployment):
    disk = deployment.add_service()["name"]
    deployment.start()
    deployment.client().put("age", 1)
    succeeds(deployment.snapshot("create", "then"))
    deployment.client().put("age", 2)
    words = ["specreds", "snapshot", "restore", disk, "then", "--yes", *deployment.options]
    dying = {"LD_PRELOAD": str(BUILD / "test/libdie_in_rollback.so")}
    assert attempt(*words, env=dying).returncode < 0
    deployment.run("abort")  # The monitor would do that by itself, after 20 s.
    deployment.wait_for_problem(f"run: specreds snapshot restore {disk} then")
    assert "half written" in deployment.attempt("doctor").stdout
    assert "half written" in deployment.snapshot("create").stderr
    run(*words)
    assert deployment.client().get("age") == 1
    assert [name.split("-")[0] for name in names(deployment)] == ["then", "before"]


def test_a_snapshot_never_takes_the_lock_that_a_failover_needs(deployment):
    """Stock librbd would, as soon as the super had taken it from the silent primary."""
    service = deployment.add_service()
    service["probe"]["disk_timeout"] = "2s"
    before = deployment.start()
    deployment.client().put("kept", 1)
    volume = f"specreds-{before['name']}-{before['serial']}"
    host = before["primary"]
    device = run("docker", "volume", "inspect", "--format={{.Status.device}}", volume, on=host)
    words = ["specreds", "snapshot", "create", before["name"], "meanwhile", *deployment.options]
    with frozen(server_of(device, host)):
        snapshot = subprocess.Popen(words)
        deployment.docker(before, "pause")
        deployment.wait("healthy", after=before["serial"])
    assert snapshot.wait(120) == 0 and names(deployment) == ["meanwhile"]
    assert [event["kind"] for event in deployment.history()] == ["start", "failover"]
    succeeds(deployment.snapshot("restore", "meanwhile", "--yes"))
    assert deployment.client().get("kept") == 1


def test_a_schedule_keeps_only_its_own_newest(deployment):
    url = deployment.serve_web()
    service = deployment.add_service()
    deployment.start()
    run("rbd", "snap", "create", "--no-progress", service["disk"] + "@auto-daily")
    service["snapshots"] = {"every": "1s", "keep": 2}
    deployment.reload()
    seen = set()
    wait_until("four of them", lambda: seen.update(names(deployment)) or len(seen) > 4)
    service["snapshots"]["every"] = "1 day"
    deployment.reload()
    wait_until("the new interval", lambda: "86400" in run("curl", "--silent", f"{url}/metrics"))
    kept = names(deployment)
    assert len(kept) == 3 and kept[0] == "auto-daily" and kept[2] >= max(seen - {kept[0]})

    deployment.replace_leader()
    metric = "specreds_snapshot_timestamp_seconds{"
    wait_until("its look", lambda: metric in attempt("curl", "--silent", f"{url}/metrics").stdout)
    assert names(deployment) == kept


def test_the_manuals_copy_off_the_cluster_and_its_way_back(deployment):
    disk = deployment.add_service()["name"]
    deployment.start()
    first, later, back = (
        re.sub(r"\bdb\b", disk, block) for block in commands_in("snapshots.md")[-3:]
    )

    def follow(block):
        environment = {"SPECREDS_CONFIG": str(deployment.path)}
        run("env", "-C", deployment.directory, "sh", "-ec", block, env=environment)

    for age, block in enumerate((first, later)):
        deployment.client().put(f"age{age}", age)
        follow(block)
    deployment.client().put("too late", 1)
    follow(back)
    assert deployment.client().keys() == {"age0", "age1"}
