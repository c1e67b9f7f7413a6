"""Containers that Docker's command cannot make."""

import json

from lab.sandbox import run


def run_with_mac_address(host, name, mac_address, image, port, **more):
    """On the volume `name`, with `port` published as 8099.

    A new command refuses to give an old engine a MAC address, so this uses the API.
    """
    settings = {
        "Binds": [f"{name}:/data"],
        "PortBindings": {f"{port}/tcp": [{"HostPort": "8099"}]},
    }
    body = {
        "Image": image,
        "MacAddress": mac_address,
        "ExposedPorts": {f"{port}/tcp": {}},
        "HostConfig": settings,
        **more,
    }
    curl = ("curl", "--fail-with-body", "--unix-socket", "/run/docker.sock")
    url = f"http://docker/containers/create?name={name}"
    run(*curl, "--json", json.dumps(body), url, on=host)
    run("docker", "start", name, on=host)
