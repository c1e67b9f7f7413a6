"""Probes against real servers on loopback. These need no sandbox."""

import glob
import shutil
import socket
import ssl
import subprocess
import tempfile
import threading
from contextlib import contextmanager
from http.server import HTTPServer, SimpleHTTPRequestHandler
from pathlib import Path

import pytest
import redis

from lab.processes import frozen
from lab.sandbox import BUILD, run, wait_until
from support.deployment import listens, toml

NOBODY = ("setpriv", "--reuid=65534", "--regid=65534", "--clear-groups")


@pytest.fixture
def place():
    """A directory of nobody's, with an authority, a certificate from it, and a stranger's."""
    with tempfile.TemporaryDirectory() as directory:
        path = Path(directory)
        signed = ("-CA", path / "ca.pem", "-CAkey", path / "ca.key")
        for name, more in (("ca", ()), ("stranger", ()), ("own", signed)):
            run(
                *"openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes".split(),
                *("-subj", f"/CN={name}", "-keyout", path / f"{name}.key"),
                *("-out", path / f"{name}.pem", *more),
            )
        shutil.copy(path / "own.key", path / "server.key")
        for owned in (path, path / "server.key"):
            shutil.chown(owned, 65534, 65534)
        yield path


@pytest.fixture
def port():
    with socket.create_server(("127.0.0.1", 0)) as free:
        return free.getsockname()[1]


@pytest.fixture
def probe(place, port):
    def prober(**settings):
        service = {
            "name": "db",
            "disk": "rbd/db",
            "container": {"image": "db", "mount": "/data", "port": port},
            "probe": {"timeout": "20s", **settings},
            "route": {"kind": "command", "command": ["true"]},
        }
        host = {"name": "a", "address": "127.0.0.1", "docker": "/absent"}
        (place / "probe.toml").write_text(f"host = {toml([host])}\nservice = {toml([service])}\n")
        return run(BUILD / "test/drive_probe", place / "probe.toml")

    return prober


@contextmanager
def serving(place, port, *words):
    server = subprocess.Popen([str(word) for word in words], cwd=place, stdout=subprocess.DEVNULL)
    try:
        wait_until("the server", lambda: listens(port))
        yield server
    finally:
        server.terminate()
        server.wait()


def assert_checks_the_signer(probe, **settings):
    wait_until("it to serve", lambda: probe(tls=True, **settings) == "ready:")
    assert probe(ca="ca.pem", **settings) == "ready:"
    # A failover would not mend that.
    assert probe(ca="stranger.pem", **settings).startswith("alive: ")


@pytest.mark.parametrize("kind", ["redis", "valkey"])
def test_redis_is_ready_only_once_it_has_loaded_its_data(place, port, probe, kind):
    if not shutil.which(f"{kind}-server"):
        pytest.skip(f"{kind}-server is not installed")
    (place / "right").write_text("s3 cret\r\n")
    (place / "wrong").write_text("other")
    server = (f"{kind}-server", "--bind", "127.0.0.1", "--port", port, "--requirepass", "s3 cret")
    assert probe(kind=kind).startswith("unreachable: ")
    with serving(place, port, *server) as process:
        assert probe(kind=kind, password_file="right") == "ready:"
        assert probe(kind=kind, user="default", password_file="right") == "ready:"
        with frozen(process.pid):
            assert probe(kind=kind, timeout="1s", connect_timeout="1s").startswith("silent: ")
        client = redis.Redis(port=port, host="127.0.0.1", password="s3 cret")
        client.mset({number: number for number in range(20000)})
        client.save()
    slowly = ("--key-load-delay", 5000, "--loading-process-events-interval-bytes", 1024)
    with serving(place, port, *server, *slowly) as process:
        assert probe(kind=kind, password_file="right").startswith("not serving: LOADING")
        assert probe(kind=kind, password_file="wrong").startswith("alive: WRONGPASS")
        assert probe(kind=kind).startswith("alive: NOAUTH")
        process.kill()


def test_redis_over_mutual_tls(place, port, probe):
    tls = (
        "--tls-cert-file",
        "own.pem",
        "--tls-key-file",
        "own.key",
        "--tls-ca-cert-file",
        "ca.pem",
    )
    with serving(
        place, port, *"redis-server --bind 127.0.0.1 --port 0 --tls-port".split(), port, *tls
    ):
        assert_checks_the_signer(probe, kind="redis", certificate="own.pem", key="own.key")


def test_https(place, port, probe):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(place / "own.pem", place / "own.key")
    with HTTPServer(("127.0.0.1", port), SimpleHTTPRequestHandler) as server:
        # It does not accept yet, so the kernel connects and the handshake waits.
        assert probe(kind="http", tls=True, timeout="1s", connect_timeout="500ms").startswith(
            "silent"
        )
        server.socket = context.wrap_socket(server.socket, server_side=True)
        threading.Thread(target=server.serve_forever, daemon=True).start()
        assert_checks_the_signer(probe, kind="http")
        server.shutdown()


def test_postgres_over_tls(place, port, probe):
    tools = Path(max(glob.glob("/usr/lib/postgresql/*/bin/postgres"))).parent
    run(
        "env",
        "-C",
        place,
        *NOBODY,
        tools / "initdb",
        "--no-sync",
        "--username=me",
        "--auth=trust",
        "db",
    )
    server = (*NOBODY, tools / "postgres", "-D", "db", "-h", "127.0.0.1", "-k", "", "-p", port)
    with serving(place, port, *server):
        wait_until("it to serve", lambda: probe(kind="postgres", user="me") == "ready:")
        assert "does not support SSL" in probe(kind="postgres", user="me", tls=True)
    tls = ("--ssl=on", "--ssl-cert-file=../own.pem", "--ssl-key-file=../server.key")
    with serving(place, port, *server, *tls):
        assert_checks_the_signer(probe, kind="postgres", user="me")


def test_mariadb_over_tls(place, port, probe):
    (place / "db").mkdir()
    shutil.chown(place / "db", 65534)
    server = (
        *(
            *NOBODY,
            "/usr/sbin/mariadbd",
            "--no-defaults",
            f"--datadir={place}/db",
            f"--port={port}",
        ),
        *("--bind-address=127.0.0.1", f"--socket={place}/socket", "--skip-grant-tables"),
        "--innodb-log-file-size=4M",
    )
    with serving(place, port, *server, "--skip-ssl"):
        assert probe(kind="mysql", user="me") == "ready:"
        assert probe(kind="mysql", user="me", tls=True).startswith("alive: ")
    with serving(
        place, port, *server, f"--ssl-cert={place}/own.pem", f"--ssl-key={place}/server.key"
    ):
        assert_checks_the_signer(probe, kind="mysql", user="me")
