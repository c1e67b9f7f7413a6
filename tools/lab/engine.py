"""A host's Docker Engine through its API, as the monitor uses it. The client is slow to start."""

import http.client
import json
import socket
from typing import Any, Optional

from .sandbox import STATE, Failure, Json


def call(host: str, method: str, path: str, body: Optional[Json] = None) -> Any:
    connection = http.client.HTTPConnection("docker")
    with socket.socket(socket.AF_UNIX) as connection.sock:
        connection.sock.settimeout(180)
        connection.sock.connect(str(STATE / host / "run/docker.sock"))
        connection.request(
            method, path, json.dumps(body) if body else None, {"Content-Type": "application/json"}
        )
        response = connection.getresponse()
        text = response.read().decode()
    if response.status >= 400:
        raise Failure(f"Docker on {host}: {method} {path}: {text}")
    return json.loads(text) if text else None


def definition_of(service: Json) -> Json:
    """What it takes to create the service's primary again."""
    name = f"specreds-{service['name']}-{service['serial']}"
    found = call(service["primary"], "GET", f"/containers/{name}/json")
    wanted = ("Image", "Entrypoint", "Cmd", "Env", "User", "ExposedPorts")
    return {**{key: found["Config"][key] for key in wanted}, "HostConfig": found["HostConfig"]}


def start(host: str, name: str, definition: Json, mount: Json) -> None:
    """`mount` takes the place of the definition's disk."""
    [disk] = definition["HostConfig"]["Mounts"]
    settings = {**definition["HostConfig"], "Mounts": [{**mount, "Target": disk["Target"]}]}
    call(host, "POST", f"/containers/create?name={name}", {**definition, "HostConfig": settings})
    call(host, "POST", f"/containers/{name}/start")


def remove(host: str, name: str) -> None:
    call(host, "DELETE", f"/containers/{name}?force=1&v=1")
