"""Adopts a container of the sandbox's own database, MariaDB or Redis, while a client writes."""

import os
import tomllib

from lab.clients import ERRORS, Mariadb, Redis
from lab.load import Ledger
from lab.sandbox import ADDRESS, STATE, attempt, wait_until

PASSWORD = (STATE / "password").read_text().strip()
IS_REDIS = "REDIS_HOST" in os.environ
Client = Redis if IS_REDIS else Mariadb


def settings(port):
    if IS_REDIS:
        return {
            "image": "specreds-example-redis",
            # Its data is safe only if it gets the time to save.
            "command": ["--requirepass", PASSWORD, "--save", "3600 1"],
            "volumes": ["data:/data"],
            "ports": [f"{port}:6379"],
        }
    return {
        "image": "specreds-like-official-mariadb",
        "environment": {"MARIADB_ROOT_PASSWORD": PASSWORD, "MARIADB_DATABASE": "app"},
        "volumes": ["data:/var/lib/mysql"],
        "ports": [f"{port}:3306"],
    }


def test_it_keeps_every_write_gets_its_probe_and_fails_over(old, deployment):
    def connect():
        try:
            client = Client(ADDRESS["host1"], old.port)
            client.create_table()
            client.put("first", 1)
            return client
        except ERRORS:
            return None

    old.project.up({"db": settings(old.port)}, volumes={"data": {}})
    wait_until("the database", connect)
    with Ledger(lambda: Client(ADDRESS["host1"], old.port)) as ledger:
        result = attempt(*old.words())
    assert result.returncode == 0, result.stderr
    assert PASSWORD not in result.stdout + result.stderr
    assert ("appendonly is not yes" if IS_REDIS else "turn on log_bin") in result.stderr
    assert "turns its probe down" not in result.stderr
    [block] = tomllib.loads(result.stdout)["service"]
    assert block["probe"]["kind"] == ("redis" if IS_REDIS else "mysql")

    before = old.serve(result.stdout)
    deployment.docker(before, "pause")
    assert deployment.wait("healthy", after=before["serial"])["problems"] == []
    keys = Client("127.0.0.1", deployment.haproxy.ports[old.name]).keys()
    assert {key for key, _ in ledger.acknowledged} <= keys


def test_a_password_that_has_changed_gets_a_warning(old):
    def change_password():
        try:
            client = Client(ADDRESS["host1"], old.port)
            if IS_REDIS:
                return client.connection.config_set("requirepass", "another")
            return client.query("SET PASSWORD = PASSWORD('another')") == []
        except ERRORS:
            return False

    old.project.up({"db": settings(old.port)}, volumes={"data": {}})
    wait_until("the database", change_password)
    assert "turns its probe down" in attempt(*old.words()).stderr
