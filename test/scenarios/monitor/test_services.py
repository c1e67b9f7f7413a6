import json
import re
import socket
import threading
from collections import Counter

from lab import sandbox
from lab.load import Ledger
from lab.sandbox import ADDRESS, attempt, fault, run, wait_until
from support.deployment import RECOVER_SLOWLY, SERVE, ports


def test_placement_follows_load_and_labels_and_a_lost_host_moves_all(deployment):
    deployment.config["host"][0]["labels"] = deployment.config["host"][1]["labels"] = ["fast"]
    services = [deployment.add_service() for _ in range(4)]
    for service in services:
        service["host_labels"] = ["fast"]
    deployment.start()
    placed = {name: deployment.service(name) for name in deployment.names}
    assert Counter(status["primary"] for status in placed.values()) == {"host1": 2, "host2": 2}
    stuck, bystander = [status for status in placed.values() if status["primary"] == "host2"]
    victims = [status for status in placed.values() if status["primary"] == "host1"]

    # Its route and its probe now hang, which must hold up nobody else.
    hanging = services[deployment.names.index(stuck["name"])]
    hanging["route"] = {"kind": "command", "command": ["sleep", "600"]}
    hanging["probe"] = {"kind": "command", "command": ["sleep", "600"], "timeout": "5 min"}
    deployment.reload()
    with Ledger(lambda: deployment.client(bystander["name"])) as ledger:
        fault("crash", "host1")
        moved = [
            deployment.wait("healthy", status["name"], after=status["serial"]) for status in victims
        ]
        ledger.verify()
        assert ledger.connections_lost == 0
    assert [status["primary"] for status in moved] == ["host2", "host2"]
    one, other = [event for event in deployment.history() if event["kind"] == "failover"]
    assert other["time_unix_ms"] < one["time_unix_ms"] + one["total_ms"], "they overlapped"
    fault("restart", "host1")


def test_a_neighbour_on_the_same_host_is_not_even_fenced(deployment):
    deployment.config["host"][0]["labels"] = ["here"]
    deployment.add_service()["host_labels"] = deployment.add_service()["host_labels"] = ["here"]
    failing = deployment.start()
    del deployment.config["service"][0]["host_labels"]
    deployment.reload()
    watchers = run("rbd", "status", deployment.names[1])
    with Ledger(lambda: deployment.client(deployment.names[1])) as ledger:
        deployment.docker(failing, "pause")
        deployment.wait("healthy", after=failing["serial"])
        ledger.verify()
        assert ledger.connections_lost == 0
    assert run("rbd", "status", deployment.names[1]) == watchers


def test_a_container_that_exits_comes_back_even_with_one_host(deployment):
    del deployment.config["host"][1:]
    deployment.add_service()
    before = deployment.start()
    deployment.client().put("kept", 1)
    deployment.docker(before, "kill")
    assert deployment.wait("healthy", after=before["serial"])["primary"] == before["primary"]
    assert deployment.client().get("kept") == 1
    assert [event["kind"] for event in deployment.history()] == ["start", "restart"]


def test_a_long_recovery_is_left_to_finish_and_a_dead_backup_is_replaced(deployment):
    deployment.add_service(RECOVER_SLOWLY.format("echo >>/tmp/ticks"))
    before = deployment.start()
    deployment.client().put("kept", 1)
    deployment.docker(before, "pause")
    first = deployment.wait_for_backup()
    fault("crash", first["primary"])
    second = deployment.wait_for_backup(not_on=first["primary"])
    # Four probe timeouts, by the backup's own clock.
    wait_until(
        "a long recovery",
        lambda: int(deployment.docker(second, "exec", "sh", "-c", "cat /tmp/ticks | wc -l")) > 40,
    )
    deployment.docker(second, "exec", "touch", "/tmp/go")
    assert deployment.wait("healthy", after=before["serial"])["serial"] == second["serial"]
    assert deployment.client().get("kept") == 1
    fault("restart", first["primary"])
    deployment.settle()


def test_repeated_false_alarms_back_off(deployment):
    service = deployment.add_service(RECOVER_SLOWLY.format(":"))
    flag = deployment.directory / "missing"
    probe = f'[ ! -e {flag} ] && curl -sf "$SPECREDS_ADDRESS:$SPECREDS_PORT/health"'
    service["probe"] = {"kind": "command", "command": ["sh", "-c", probe], "interval": "100ms"}
    before = deployment.start()
    for _ in range(4):
        flag.touch()
        wait_until("a backup", lambda: deployment.service()["backup"])
        flag.unlink()
        assert deployment.wait("healthy")["serial"] == before["serial"]
    alarms = wait_until("the history", lambda: len(events := deployment.history()) == 5 and events)
    assert [event["kind"] for event in alarms[1:]] == ["false_alarm"] * 4
    # Only the last spent any time missing its probes with no backup under way.
    states = re.findall(r"is (failing|speculating)", deployment.log())
    assert states == ["speculating"] * 3 + ["failing", "speculating"]
    assert alarms[-1]["total_ms"] >= 1000


class Sink:
    """Notes who connects to it, as an archive or a webhook would."""

    def __init__(self):
        self.socket = socket.create_server((ADDRESS["control"], 0))
        self.callers = set()
        threading.Thread(target=self.accept, daemon=True).start()

    def accept(self):
        while True:
            connection, (address, _) = self.socket.accept()
            self.callers.add(address)
            connection.close()


def test_a_backup_is_silent_and_unreachable_until_it_is_promoted(deployment):
    sink = Sink()
    call = "nc -w 1 {} {} </dev/null & echo >>/tmp/calls".format(*sink.socket.getsockname())
    extra = next(ports)
    deployment.add_service(
        f"httpd -p {extra} -h /etc; "
        + RECOVER_SLOWLY.format(call).replace(
            SERVE, f"if [ -f /tmp/go ]; then while :; do {call}; sleep 0.1; done & fi; {SERVE}"
        ),
        extra_ports=[extra],
    )
    before = deployment.start()

    def reachable(host):
        return (
            attempt(
                "curl", "--max-time", "1", f"http://{ADDRESS[host]}:{extra}/passwd", on="storage"
            ).returncode
            == 0
        )

    assert reachable(before["primary"])
    for primary_returns in (True, False):
        deployment.docker(before, "pause")
        backup = deployment.wait_for_backup()
        wait_until(
            "calls",
            lambda: int(deployment.docker(backup, "exec", "sh", "-c", "cat /tmp/calls | wc -l"))
            > 5,
        )
        assert not reachable(backup["primary"])
        assert (sink.callers, deployment.haproxy.target(before["name"])) == (
            set(),
            ADDRESS[before["primary"]],
        )
        if primary_returns:
            deployment.docker(before, "unpause")
            assert deployment.settle()["serial"] == before["serial"]
            assert sink.callers == set()
    deployment.docker(backup, "exec", "touch", "/tmp/go")
    wait_until("its traffic", lambda: sink.callers == {ADDRESS[backup["primary"]]})
    assert reachable(backup["primary"])
    assert "specreds" not in run("nft", "list", "tables", on=backup["primary"])


def test_an_instance_that_inherits_an_ip_address_is_not_hidden_by_the_arp_cache(deployment):
    del deployment.config["host"][1:]
    deployment.add_service()
    deployment.add_service()  # It keeps the bridge up, and with it the cache.
    status = deployment.start()
    old = deployment.docker(status, "inspect", "--format={{.NetworkSettings.MacAddress}}")
    assert old in run("cat", "/proc/net/arp", on="host1")
    run("specreds", "pause", status["name"], *deployment.options)
    deployment.docker(status, "rm", "--force")
    assert old not in run("cat", "/proc/net/arp", on="host1")


def test_the_container_gets_its_settings(deployment):
    (deployment.directory / "secret").write_bytes(b"\xef\xbb\xbfs3cr$t 'x'\r\n")
    service = deployment.add_service(
        env={"PLAIN": "a=b c"},
        env_files={"SECRET": "secret"},
        user="12:34",
        memory="64 MiB",
        shared_memory="8m",
        cpus=0.5,
        max_processes=99,
    )
    service.update(filesystem="ext4", mount_options="noatime", owner="12:34", probe={"kind": "tcp"})
    # One host, over a Unix socket.
    deployment.config["host"] = [
        {**deployment.config["host"][1], "docker": f"unix://{sandbox.STATE}/host2/run/docker.sock"}
    ]
    del deployment.config["docker_tls"]
    status = deployment.start()
    inside = deployment.docker(
        status,
        "exec",
        "sh",
        "-c",
        'id -u; echo "$PLAIN"; echo "$SECRET"; grep -o /data.*noatime /proc/mounts',
    )
    assert inside.splitlines() == ["12", "a=b c", "s3cr$t 'x'", "/data ext4 rw,noatime"]
    limits = json.loads(deployment.docker(status, "inspect"))[0]["HostConfig"]
    assert [limits[key] for key in ("Memory", "ShmSize", "NanoCpus", "PidsLimit")] == [
        64 << 20,
        8 << 20,
        500_000_000,
        99,
    ]
    assert "s3cr" not in deployment.log() + run("specreds", "status", *deployment.options)


def test_a_missing_image_is_pulled_before_it_is_needed(deployment):
    port = next(ports)
    for host in ("host1", "host2"):
        sandbox.spawn(
            host,
            "registry",
            "/usr/bin/python3",
            sandbox.PROJECT / "test/support/registry.py",
            port,
            sandbox.STATE / "image.tar",
        )
        wait_until(
            "the registry",
            lambda: attempt("curl", f"127.0.0.1:{port}/v2/", on=host).returncode == 0,
        )
    image = f"127.0.0.1:{port}/test/image"
    deployment.add_service(image=image, pull=True)
    assert deployment.start()["primary"] != "host3"
    for host in ("host1", "host2"):
        wait_until(
            "the image",
            lambda: attempt("docker", "image", "inspect", image, on=host).returncode == 0,
        )
    hosts = wait_until(
        "a complaint",
        lambda: [
            h
            for h in sandbox.status(*deployment.options)["hosts"]
            if "refused" in str(h["problems"])
        ],
    )
    assert [host["name"] for host in hosts] == ["host3"]
    assert (
        f"fix: there, run: docker pull {image}"
        in attempt("specreds", "doctor", *deployment.options).stdout
    )
