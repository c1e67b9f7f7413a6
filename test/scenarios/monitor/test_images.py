"""Other people's images, and RBD images that change under a service."""

import json
import re

import pytest

from lab import sandbox
from lab.load import Ledger
from lab.sandbox import HOSTS, STATE, run, wait_until
from support.deployment import SERVE, ports

ELSEWHERE = "mkdir -p /var/lib/db; exec sqlite-service /var/lib/db/values.db 8080"


def derive(image, hosts, *changes):
    for host in hosts:
        run(
            "docker",
            "import",
            *[f"--change={one}" for one in changes],
            STATE / "image.tar",
            image,
            on=host,
        )


def volumes(host):
    return set(run("docker", "volume", "ls", "--quiet", on=host).split()) - {"specreds.status"}


def kept_files(status, directory):
    holder = f"kept-specreds-{status['name']}-{status['serial']}"
    return run("sh", "-c", f"docker cp {holder}:{directory} - | tar -t", on=status["primary"])


@pytest.mark.parametrize("changes", [["VOLUME /var/lib/db"], []], ids=["volume", "layer"])
def test_data_outside_the_disk_is_neither_left_behind_nor_deleted(deployment, name, changes):
    derive(name, HOSTS, *changes)
    deployment.add_service(ELSEWHERE, image=name)
    before = deployment.start()
    deployment.client().put("precious", 1)
    doctor = deployment.attempt("doctor")
    assert doctor.returncode == 1 and "outside its disk, in /var/lib/db" in doctor.stdout
    assert ("expects its data in /var/lib/db" in doctor.stdout) == bool(changes)
    for verb in ("switchover", "failover"):
        assert "outside its disk, in /var/lib/db" in deployment.attempt(verb).stderr
    assert deployment.client().get("precious") == 1

    # Nor does a failure put an empty database in its place, even under another leader.
    deployment.docker(before, "kill")
    deployment.replace_leader()
    assert deployment.wait_for_problem("has ended")["state"] == "failing"
    deployment.run("failover", "--leave-data")
    assert [event["kind"] for event in deployment.history()] == ["start", "restart"]
    deployment.wait_for_problem(f"kept in the container kept-specreds-{before['name']}-1")
    assert "db/values.db" in kept_files(before, "/var/lib/db")


def test_the_manuals_steps_move_the_data_onto_the_disk(deployment, name):
    derive(name, HOSTS, "VOLUME /var/lib/db")
    container = deployment.add_service(ELSEWHERE, image=name)["container"]
    before = deployment.start()
    deployment.client().put("precious", 1)
    container["mount"] = "/var/lib/db"
    deployment.reload()
    wait_until("the reload", lambda: "reloaded" in deployment.log())
    manual = (sandbox.PROJECT / "docs/troubleshooting.md").read_text()
    steps = manual.split("```sh\n")[1].split("```")[0]
    steps = re.sub(r"(?<=[ -])db\b", before["name"], steps)
    run(
        "env",
        f"SPECREDS_CONFIG={deployment.path}",
        "DOCKER_HOST=unix://" + str(STATE / before["primary"] / "run/docker.sock"),
        "bash",
        "-eo",
        "pipefail",
        "-c",
        steps,
    )
    deployment.wait("healthy", after=before["serial"])
    deployment.run("failover")
    assert deployment.client().get("precious") == 1


def test_an_unused_volume_and_scratch_files_keep_working(deployment, name):
    derive(name, HOSTS, "VOLUME /var/lib/db")
    script = f"mkdir /conf /spool; date | tee /tmp/a /conf/b /spool/c; {SERVE}"
    container = deployment.add_service(script, image=name, scratch=["/spool"])["container"]
    initially = {host: volumes(host) for host in HOSTS}
    first = deployment.start()
    deployment.client().put("kept", 1)
    deployment.wait_for_problem("files outside its disk, in /conf, which")
    assert "warn  data of" in deployment.run("doctor")
    deployment.run("switchover")
    deployment.wait_for_problem("kept in the container")
    assert "conf/b" in kept_files(first, "/conf")
    run("docker", "rm", "--volumes", f"kept-specreds-{first['name']}-1", on=first["primary"])
    initially[first["primary"]] = volumes(first["primary"])

    container["scratch"].append("/conf/")
    deployment.reload()
    deployment.settle()
    deployment.run("failover")
    last = deployment.settle()
    assert deployment.client().get("kept") == 1
    assert all(volumes(host) == initially[host] for host in HOSTS if host != last["primary"])


def test_settings_that_a_first_start_did_not_sync_survive_a_failover(deployment):
    settings = "[ -f /data/values.db ] || echo port=8080 >/data/settings; . /data/settings"
    deployment.add_service(f"{settings}; exec sqlite-service /data/values.db $port")
    deployment.start()
    deployment.client().put("kept", 1)
    deployment.run("failover", "--timeout=60")
    assert deployment.client().get("kept") == 1


def version_of(deployment):
    return deployment.run("shell", "--", "sh", "-c", "echo $VERSION")


def test_a_failover_keeps_the_version_and_a_switchover_changes_it(deployment, name):
    derive(name, ["host1", "host3"], "ENV VERSION=1")
    derive(name, ["host2"], "ENV VERSION=2")
    deployment.add_service(image=name)
    before = deployment.start()
    assert before["primary"] == "host1"
    deployment.wait_for_problem("another version on host2 than the primary's, so a failover")
    deployment.docker(before, "pause")
    assert deployment.wait("healthy", after=before["serial"])["primary"] == "host3"

    # The tag moves on the primary's own host, and the container restarts there.
    second = deployment.service()
    wait_until("its image to be noted", lambda: pinned(deployment) == image_id(name, "host3"))
    derive(name, ["host3"], "ENV VERSION=2")
    deployment.docker(second, "kill")
    deployment.wait("healthy", after=second["serial"])
    assert version_of(deployment) == "1"
    deployment.run("switchover", "--to", "host2")
    assert version_of(deployment) == "2"

    # With no host that has the exact one, images built on each host still fail over.
    wait_until("its image to be noted", lambda: pinned(deployment) == image_id(name, "host2"))
    deployment.run("failover", "--to", "host1")
    assert "gets another version" in deployment.log()


def image_id(image, host):
    return run("docker", "image", "inspect", "--format={{.Id}}", image, on=host)


def pinned(deployment):
    table = f"specreds_services.{deployment.name}"
    stored = run("rados", "-p", "rbd", "getomapval", table, deployment.names[0], "-")
    return json.loads(stored).get("image", {}).get("id")


def test_a_host_with_another_version_pulls_the_primarys_by_its_digest(deployment):
    port = next(ports)
    image = f"127.0.0.1:{port}/test/moving"
    del deployment.config["host"][2:]
    derive(image, ["host2"], "ENV VERSION=2")

    def serve_registry(host):
        registry = sandbox.PROJECT / "test/support/registry.py"
        sandbox.spawn(host, "registry", "/usr/bin/python3", registry, port, STATE / "image.tar")
        wait_until(
            "it", lambda: not sandbox.attempt("curl", f"127.0.0.1:{port}", on=host).returncode
        )

    for host in ("host1", "host2"):
        serve_registry(host)
    run("docker", "pull", image, on="host1")
    deployment.add_service(image=image, pull=True)
    before = deployment.start()
    wait_until("its image to be noted", lambda: pinned(deployment))
    deployment.docker(before, "pause")
    assert deployment.wait("healthy", after=before["serial"])["primary"] == "host2"
    assert version_of(deployment) == ""


def test_a_service_follows_its_disk_and_serves_another_only_when_told(deployment):
    disk = deployment.add_service()["name"]
    before = deployment.start()
    deployment.client().put("age", 1)
    run("rbd", "cp", "--no-progress", disk, disk + "copy")
    assert "its disk already" in deployment.attempt("accept-disk").stderr
    with Ledger(deployment.client) as ledger:
        deployment.client().put("age", 2)
        run("rbd", "rename", disk, disk + "moved")
        run("rbd", "rename", disk + "copy", disk)
        deployment.replace_leader()
        deployment.wait_for_problem(f"renamed to rbd/{disk}moved")
        assert "accept-disk" in deployment.attempt("doctor").stdout
        deployment.docker(before, "pause")
        deployment.wait("healthy", after=before["serial"])
        wait_until(
            "the old primary to go", lambda: disk not in str(sandbox.instances(before["primary"]))
        )
        deployment.run("switchover")
        ledger.verify()
    assert deployment.client().get("age") == 2
    deployment.run("accept-disk")
    deployment.settle()
    assert deployment.client().get("age") == 1
