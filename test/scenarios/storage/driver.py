"""Using one host's volume driver, through Docker and directly."""

import json
import os
import signal
from contextlib import contextmanager
from pathlib import Path

from lab.sandbox import STATE, attempt, pids, run, spawn, wait_until

HOST = "host1"
SOCKET = STATE / HOST / "run/docker/plugins/specreds.sock"


def docker(*arguments):
    return run("docker", *arguments, on=HOST)


def volume(name, **options):
    docker(
        "volume",
        "create",
        "--driver=specreds",
        *[f"--opt={key}={value}" for key, value in options.items()],
        name,
    )
    return name


def in_container(volume_name, script):
    return attempt(
        "docker",
        "run",
        "--rm",
        "--network=none",
        f"--volume={volume_name}:/data",
        "shell",
        "sh",
        "-c",
        script,
        on=HOST,
    )


def keep_running(volume_name, *options, image="shell"):
    return docker(
        "run",
        "--detach",
        "--network=none",
        f"--volume={volume_name}:/data:nocopy",
        *options,
        image,
        "sleep",
        "600",
    )


def plugin(method, **request):
    return json.loads(
        run(
            "curl",
            "--silent",
            "--unix-socket",
            SOCKET,
            "--data-binary",
            "@-",
            f"http://plugin/VolumeDriver.{method}",
            stdin=json.dumps(request),
        )
    )


def status():
    return plugin("Get", Name="specreds.status")["Volume"]["Status"]


def state_of(volume_name):
    return status()["volumes"][volume_name]


def shell(container, script):
    return docker("exec", container, "sh", "-c", script)


def restart_driver(*options, under=(), host=HOST):
    socket = STATE / host / "run/docker/plugins/specreds.sock"
    [driver] = pids(host, "^specreds volume-driver")
    os.kill(driver, signal.SIGKILL)
    wait_until("the driver's end", lambda: not os.path.exists(f"/proc/{driver}"))
    spawn(host, "driver", *under, "specreds", "volume-driver", "--id", "specreds", *options)
    wait_until(
        "the new driver",
        lambda: attempt("curl", "--unix-socket", socket, "http://plugin/").returncode == 0,
    )


def restart_engine(command):
    [engine] = pids(HOST, "^dockerd")
    os.kill(engine, signal.SIGTERM)
    wait_until("the engine's end", lambda: not os.path.exists(f"/proc/{engine}"))
    spawn(HOST, "dockerd", *command)
    wait_until("the new engine", lambda: attempt("docker", "info", on=HOST).returncode == 0)


@contextmanager
def engine_with(option):
    [engine] = pids(HOST, "^dockerd")
    usual = Path(f"/proc/{engine}/cmdline").read_text().split("\0")[:-1]
    driver = docker("info", "--format={{.Driver}}")
    saved = STATE / HOST / "shell.tar"
    docker("save", f"--output={saved}", "shell")
    restart_engine([*usual, option])
    try:
        docker("load", f"--input={saved}")
        yield
    finally:
        restart_engine([*usual, f"--storage-driver={driver}"])
