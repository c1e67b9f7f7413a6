"""docs/tutorial.md as it is printed, in place of the sandbox's own deployment.

The sandbox has no systemd, ssh or packages, so scripts stand in for those; test/scenarios/host has the real ones.
"""

import os
import re
import signal
import socket
import ssl
from pathlib import Path

import pytest

from lab import sandbox
from lab.clients import Postgres
from lab.load import Ledger
from lab.sandbox import ADDRESS, HOSTS, MONITORS, PROJECT, STATE, attempt, run, wait_until
from support.compose import Project
from support.manual import commands_in

IMAGE = "specreds-like-official-postgres"
NAMES = dict(zip(("one", "two", "three"), HOSTS))
STAND_INS = {
    "apt-get": "",
    "scp": "",
    "ssh": f"""case $1 in {' '.join(f'root@{name}) host={host} ;;' for name, host in NAMES.items())} esac
        shift; exec {PROJECT}/tools/sandbox exec --on "$host" -- sh -c "$*" """,
    "systemctl": f"""case $* in
        'restart haproxy') set -- haproxy -db -n 500 -f /etc/haproxy/haproxy.cfg ;;
        'enable --now specreds-monitor') set -- specreds monitor ;;
        'enable --now specreds-volume-driver') exit ;; # The sandbox's runs already.
        *) exit 1 ;;
        esac
        setsid --fork "$@" >>{STATE}/control/monitor-tutorial.log 2>&1 </dev/null""",
}
SCRIPTS = STATE / "stand-ins"


def shell(script):
    """As root on the tutorial's machine, with nothing of the sandbox's in the environment."""
    without = [f"--unset={name}" for name in ("CEPH_CONF", "SPECREDS_CONFIG")]
    return run(
        "env", *without, f"PATH={SCRIPTS}:{os.environ['PATH']}", "sh", "-ec", script, timeout=600
    )


def client(host=ADDRESS["control"]):
    return Postgres(host=host, user="postgres", password="tutorial's secret", dbname="postgres")


def end_the_sandboxs_deployment():
    now = sandbox.settle()
    for monitor in MONITORS:
        sandbox.fault("crash", monitor)
    for pid in sandbox.pids("control", "^haproxy"):
        os.kill(pid, signal.SIGKILL)
    run("docker", "rm", "--force", f"specreds-{now['name']}-{now['serial']}", on=now["primary"])
    for host in HOSTS[1:]:
        run("docker", "rmi", IMAGE, on=host)


def give_each_machine_its_own_etc():
    for node in ("control", *HOSTS):
        layers = STATE / node / "etc"
        for layer in ("upper", "work"):
            (layers / layer).mkdir(parents=True)
        options = f"lowerdir=/etc,upperdir={layers}/upper,workdir={layers}/work"
        run("mount", "-t", "overlay", "overlay", "-o", options, "/etc", on=node)
    assert Path("/etc").is_mount()
    Path("/etc/hosts").write_text(
        "".join(f"{ADDRESS[host]} {name}\n" for name, host in NAMES.items())
    )
    Path("/etc/ceph/ceph.conf").write_text(
        re.sub("keyring = .*", "", (STATE / "ceph.conf").read_text())
    )
    run("ceph", "auth", "get", "client.admin", "-o", "/etc/ceph/ceph.client.admin.keyring")


@pytest.fixture(scope="module")
def followed():
    """Returns what the commands printed."""
    end_the_sandboxs_deployment()
    give_each_machine_its_own_etc()
    SCRIPTS.mkdir()
    for name, script in STAND_INS.items():
        (SCRIPTS / name).write_text(f"#!/bin/sh\n{script}\n")
        (SCRIPTS / name).chmod(0o755)
    project = Project(STATE / "shop", "host1", "shop")
    (project.directory / "db.conf").write_text("listen_addresses = '*'\nmax_connections = 77\n")
    db = {
        "image": IMAGE,
        "container_name": "shop-db-1",
        "restart": "unless-stopped",
        "command": "postgres -c config_file=/etc/db.conf",
        "environment": {"POSTGRES_PASSWORD": "tutorial's secret"},
        "volumes": ["data:/var/lib/postgresql/data", "./db.conf:/etc/db.conf:ro"],
        "ports": ["5432:5432"],
    }
    project.up({"db": db}, volumes={"data": {}})
    wait_until("it", lambda: not attempt("pg_isready", "--host", ADDRESS["host1"]).returncode)
    client(ADDRESS["host1"]).query("CREATE TABLE orders AS SELECT generate_series(1, 50000) AS n")

    commands = commands_in("tutorial.md")
    assert len(commands) <= 10
    return "\n".join(shell(one.replace("192.0.2.2", ADDRESS["control"])) for one in commands)


def test_it_ends_with_a_drill_and_a_real_failover_and_all_the_data(followed):
    assert "The drill of db passed" in followed
    assert " failover (final) " in shell("specreds history db")
    assert client().query("SELECT count(*) FROM orders") == [(50000,)]
    assert client().query("SHOW max_connections") == [("77",)]
    assert "tutorial's secret" not in Path("/etc/specreds/specreds.toml").read_text()
    assert shell("specreds doctor").endswith("Everything works.")


def test_a_hosts_entrance_lets_in_only_monitors(followed):
    def answer(*identity):
        context = ssl.create_default_context(cafile="/etc/specreds/tls/ca.pem")
        if identity:
            context.load_cert_chain(*identity)
        with context.wrap_socket(
            socket.create_connection(("one", 9788), 30), server_hostname="one"
        ) as peer:
            peer.sendall(b"GET /_ping HTTP/1.0\r\n\r\n")
            return peer.recv(12)

    assert answer("/etc/specreds/tls/client.pem", "/etc/specreds/tls/client.key") == b"HTTP/1.0 200"
    another_host = (STATE / "host2/etc/upper/specreds/host/host.pem",)
    for identity in ((), another_host, (STATE / "tls/client.pem", STATE / "tls/client.key")):
        with pytest.raises(OSError):
            answer(*identity)
    # Much data both ways, and an answer that comes after the end of the input.
    echoed = shell(
        "head -c 20000000 /dev/zero | specreds shell db -- sh -c 'cat; echo end' | wc -c"
    )
    assert echoed == "20000004"


def test_the_doctor_warns_of_expiry_and_a_renewal_disturbs_nothing(followed):
    [renewal] = [one for one in commands_in("install.md") if "--renew" in one]
    events = shell("specreds history")
    with Ledger(client) as ledger:
        shell(renewal.replace("--renew", "--renew --days 20"))
        warned = re.findall(
            "warn  certificate of (.*): it expires in 20 days", shell("specreds doctor")
        )
        assert set(warned) == {"the authority", "the monitors", *NAMES}
        shell(renewal)
        assert "warn  certificate" not in shell("specreds doctor")
        ledger.verify()
        assert ledger.connections_lost == 0 and shell("specreds history") == events
        shell("specreds switchover db")
        ledger.verify()
