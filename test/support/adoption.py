"""A container that is to be adopted."""

import pytest

from lab.clients import Sqlite
from lab.sandbox import ADDRESS, attempt, run, wait_until
from support.compose import Project
from support.deployment import IMAGE, SERVE, ports


class Old:
    """A Compose project on host1, and the commands that adopt its container."""

    def __init__(self, deployment):
        self.deployment, self.name, self.port = deployment, deployment.names[0], next(ports)
        self.project = Project(deployment.directory / "project", "host1", deployment.name)
        deployment.config["haproxy"] = {"sockets": [deployment.haproxy.socket]}
        deployment.write()

    def up(self, others=None, **settings):
        db = {
            "image": IMAGE,
            "command": ["sh", "-c", SERVE],
            "volumes": ["data:/data"],
            "ports": [f"{self.port}:8080"],
            "restart": "always",
            "stop_signal": "SIGKILL",
            **settings,
        }
        self.project.up({"db": db, **(others or {})}, volumes={"data": {}})
        wait_until("it", lambda: not attempt("curl", f"{ADDRESS['host1']}:{self.port}").returncode)

    def client(self):
        return Sqlite(f"http://{ADDRESS['host1']}:{self.port}")

    def words(self, *more):
        place = ("--host", "host1", "--disk", f"rbd/{self.name}")
        return [
            "specreds",
            "adopt",
            self.project.container(),
            *place,
            *self.deployment.options,
            *more,
        ]

    def state(self):
        facts = self.project.inspect()
        return facts["State"]["Running"], facts["HostConfig"]["RestartPolicy"]["Name"]

    def has_disk(self):
        return self.name in run("rbd", "list").split()

    def serve(self, block):
        with open(self.deployment.path, "a") as config:
            config.write(block)
        self.deployment.write = lambda: None
        self.deployment.start_monitor()
        return self.deployment.wait("healthy")


@pytest.fixture
def old(deployment):
    made = Old(deployment)
    yield made
    made.project.compose("down", "--volumes", "--timeout=0")
    assert "adoption" not in run("sh", "-c", "docker ps --all; docker images", on="host1")
