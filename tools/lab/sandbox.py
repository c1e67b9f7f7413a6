"""Driving the sandbox from its control host."""

import json
import os
import socket
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Callable, Iterator, Optional, TypeVar

T = TypeVar("T")
Json = dict[str, Any]

PROJECT = Path(__file__).resolve().parents[2]
BUILD = Path(os.environ.get("SPECREDS_BUILD_DIR", PROJECT / "build"))
STATE = Path(os.environ.get("SPECREDS_SANDBOX_DIR", "/var/tmp/specreds-sandbox"))
HAS_CLASS = (STATE / "storage/classes/libcls_specreds.so").exists()
HOSTS = ("host1", "host2", "host3")
MONITORS = ("monitor1", "monitor2")
ADDRESS = {
    "control": "10.77.0.1",
    "storage": "10.77.0.2",
    "monitor1": "10.77.0.3",
    "monitor2": "10.77.0.4",
    "host1": "10.77.0.11",
    "host2": "10.77.0.12",
    "host3": "10.77.0.13",
    "storage2": "10.77.1.2",
    "host4": "10.77.1.14",
    "host5": "10.77.1.15",
}


class Failure(Exception):
    """Something did not happen as it should have."""


def attempt(
    *words: object,
    on: Optional[str] = None,
    stdin: Optional[str] = None,
    env: Optional[dict[str, str]] = None,
    timeout: float = 180,
) -> "subprocess.CompletedProcess[str]":
    """Runs a command here, or on a node."""
    prefix = [PROJECT / "tools/sandbox", "exec", "--on", on, "--"] if on else []
    return subprocess.run(
        [str(word) for word in (*prefix, *words)],
        input=stdin or "",
        env={**os.environ, **(env or {})},
        capture_output=True,
        text=True,
        errors="replace",
        timeout=timeout,
    )


def run(*words: object, **options: Any) -> str:
    """Like attempt(), but it must succeed. Returns its output."""
    result = attempt(*words, **options)
    if result.returncode != 0:
        raise Failure(f"{words} exited with {result.returncode}: {result.stdout}{result.stderr}")
    return result.stdout.strip()


def wait_until(what: str, condition: Callable[[], Optional[T]], seconds: float = 120) -> T:
    """Polls until the condition gives something true, and returns that."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise Failure(f"gave up after {seconds} s waiting for {what}")
        time.sleep(0.05)
    return value


def fault(verb: str, target: str) -> None:
    run(PROJECT / "tools/sandbox", verb, target)


@contextmanager
def unplugged(node: str) -> Iterator[None]:
    """To all others, this is a power cut. Unlike fault(), it takes no processor time."""
    run("ip", "link", "set", node, "nomaster")
    yield
    attempt("ip", "link", "set", node, "master", "switch")  # The node may have been crashed.


def drop_osd_caches() -> None:
    for path in (STATE / "storage/run").glob("ceph-osd.*.asok"):
        with socket.socket(socket.AF_UNIX) as daemon:
            daemon.connect(str(path))
            daemon.sendall(b'{"prefix": "cache drop"}\0')
            if len(daemon.recv(4)) != 4:
                raise Failure(f"{path.name} did not drop its cache")


def partition(node: str, peer: str, directions: tuple[str, ...] = ("input", "output")) -> None:
    """Drops packets between a node, with its containers, and one peer, until reconnect()."""
    rules = {
        "input": "prerouting priority -400; ip saddr",
        "output": "postrouting priority 400; ip daddr",
    }
    chains = "\n".join(
        f"chain {way}s {{ type filter hook {rules[way]} {ADDRESS[peer]} drop; }}"
        for way in directions
    )
    run("nft", f"table ip partition {{\n{chains}\n}}", on=node)


def reconnect(node: str) -> None:
    attempt("nft", "delete table ip partition", on=node)


def pids(node: str, pattern: str) -> list[int]:
    """The processes that the sandbox runs on a node, outside containers, by their command line."""
    holder = (STATE / node / "holder").read_text().split()[0]
    found = attempt("pgrep", "--ns", holder, "--nslist", "net", "-f", pattern).stdout
    return [int(pid) for pid in found.split()]


def spawn(node: str, log: str, *words: object) -> None:
    """Starts a daemon that lives as long as its node."""
    run(
        "sh",
        "-c",
        'exec setsid --fork "$@" >>"$0" 2>&1',
        STATE / node / f"{log}.log",
        *words,
        on=node,
    )


def status(*options: object) -> Json:
    """It also answers while Ceph is down."""
    result: Json = json.loads(attempt("specreds", "status", "--json", *options).stdout)
    return result


def service(*options: object) -> Json:
    first: Json = status(*options)["services"][0]
    return first


def history(*options: object) -> list[Json]:
    events: list[Json] = json.loads(run("specreds", "history", "--json", *options))["events"]
    return events


def wait_for_state(state: str, *options: object, after: int = -1, seconds: float = 120) -> Json:
    """With `after`, the primary must also be a later instance than the one with that serial."""

    def reached() -> Optional[Json]:
        now = service(*options)
        return now if now["state"] == state and now["serial"] > after else None

    try:
        return wait_until(f"the service to be {state}", reached, seconds)
    except Failure as failure:
        raise Failure(f"{failure}: {status(*options)}") from None


def wait_for_event(kind: str, *options: object, after: int) -> Json:
    def found() -> list[Json]:
        return [e for e in history(*options) if e["kind"] == kind and e["serial"] > after]

    return wait_until(f"a {kind} in the history", found)[0]


def instances(host: str) -> list[str]:
    """The names of the host's containers and volumes."""
    script = "docker ps --all --format '{{.Names}}' && docker volume ls --quiet"
    return sorted(set(run("sh", "-c", script, on=host).split()) - {"specreds.status"})


def file_writer(name: str, source: Path) -> Callable[[], object]:
    """What it returns copies the file to the service's disk, and syncs it."""
    now = service(name)
    volume, host = f"specreds-{name}-{now['serial']}", now["primary"]
    mount = run("docker", "volume", "inspect", "--format={{.Mountpoint}}", volume, on=host)
    command = ("dd", f"if={source}", f"of={mount}/bulk", "bs=1M", "conv=notrunc,fsync")
    return lambda: run(*command, on=host, timeout=900)


def overlays(pool: str = "rbd") -> list[str]:
    objects = run("rados", "--pool", pool, "ls").splitlines()
    return [name for name in objects if name.startswith(("specreds_overlay.", "specreds_index."))]


def settle(*options: object) -> Json:
    """Waits until the service is healthy and folded, and only its primary is left on any host."""

    def quiet() -> Optional[Json]:
        now = status(*options)
        first: Json = now["services"][0]
        if first["state"] != "healthy" or first["folding"] or first["problems"]:
            return None
        if not all(host["up"] for host in now["hosts"]):
            return None
        prefix = f"specreds-{first['name']}-"
        found = [(h, name) for h in HOSTS for name in instances(h) if name.startswith(prefix)]
        return first if found == [(first["primary"], f"{prefix}{first['serial']}")] else None

    try:
        return wait_until("everything to settle", quiet, 180)
    except Failure as failure:
        raise Failure(f"{failure}: {status(*options)}") from None


def set_full(full: bool) -> None:
    """Lowers the bars until the OSDs count as full, or puts them back."""
    ratios = {"full": 0.95, "backfillfull": 0.9, "nearfull": 0.85}
    with ThreadPoolExecutor() as threads:
        for changed in [
            threads.submit(run, "ceph", "osd", f"set-{name}-ratio", 0.0001 if full else usual)
            for name, usual in ratios.items()
        ]:
            changed.result()
    wait_until(
        "the pool's flag", lambda: (",full" in run("ceph", "osd", "pool", "ls", "detail")) == full
    )


@contextmanager
def full_pool() -> Iterator[None]:
    set_full(True)
    try:
        yield
    finally:
        set_full(False)
