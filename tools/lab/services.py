"""More services for the sandbox's own monitors, in any commit mode."""

import itertools
import os
import signal
import subprocess
from typing import Optional

from . import sandbox, sites
from .clients import Postgres, Sqlite
from .sandbox import ADDRESS, PROJECT, STATE, Json, run

#: Members of a group reach each other through a second HAProxy, from and to this address.
INSIDE = "10.77.0.9"
CONFIG = STATE / "specreds.toml"
_ports = itertools.count(7000)


def reload_monitors() -> None:
    for node in (monitor for site in sites.SITES.values() for monitor in site.monitors):
        if (STATE / node / "holder").exists():
            for pid in sandbox.pids(node, "^specreds monitor"):
                os.kill(pid, signal.SIGHUP)


def route_inside() -> None:
    """So that the second site's members do not reach it across the link."""
    for host in sites.SITES["second"].hosts:
        run("ip", "route", "replace", INSIDE, "via", "10.77.1.1", on=host)


class Services:
    """Add them, then start them. Leaving the context removes them again."""

    def __init__(self) -> None:
        self.ports: dict[str, int] = {}
        self._original = CONFIG.read_text()
        self._text = ""
        self._sockets = {ADDRESS["control"]: next(_ports), INSIDE: next(_ports)}
        self._haproxies: list["subprocess.Popen[bytes]"] = []

    def add(
        self,
        name: str,
        example: str,
        commit: str,
        next_tier: Optional[str] = None,
        changes: Optional[dict[str, str]] = None,
        size: Optional[str] = "1G",
    ) -> None:
        """`changes` replace more of the example's text. With no size, the image must exist."""
        port = self.ports[name] = next(_ports)
        text = (PROJECT / f"examples/{example}.toml").read_text()
        container = f"host_port = {port}"
        if next_tier:
            container += f'\nenv = {{ NEXT_TIER = "{INSIDE}:{self.ports[next_tier]}" }}'
        for old, new in (
            (f'name = "{example}"', f'name = "{name}"\ncommit = "{commit}"'),
            (f"rbd/{example}", f"rbd/{name}"),
            ("[service.container]", f"[service.container]\n{container}"),
            ('"--fsync=on",', '"--fsync=on", "--max_connections=520",'),
            # Many of them share the machine, and a busy SQLite answers late.
            ("[service.probe]", '[service.probe]\ninterval = "2s"\ntimeout = "60s"'),
            *(changes or {}).items(),
        ):
            text = text.replace(old, new, 1)
        sockets = [f"{ADDRESS['control']}:{socket}" for socket in self._sockets.values()]
        self._text += f'\n{text}\n[service.route]\nkind = "haproxy"\nbackend = "{name}"\n'
        self._text += f"sockets = {sockets}\n"
        if size:
            run("rbd", "create", f"--size={size}", name)

    def add_chain(self, prefix: str, commit: str, tiers: int = 3) -> list[str]:
        """SQLite services, each of which passes a value on to the next."""
        names = [f"{prefix}{tier}" for tier in range(tiers)]
        for name, behind in reversed(list(itertools.zip_longest(names, names[1:]))):
            self.add(name, "sqlite", commit, behind)
        if commit == "remote-pipelined":
            self._text += f'\n[[group]]\nservices = {names}\ninside = ["{INSIDE}"]\n'
        return names

    def start(self, settle: bool = True) -> None:
        run("ip", "address", "replace", f"{INSIDE}/24", "dev", "switch")
        if sites.exist():
            route_inside()
        for address, socket in self._sockets.items():
            path = STATE / "control" / f"haproxy{socket}.cfg"
            source = f" source {INSIDE}\n" if address == INSIDE else ""
            path.write_text(
                f"global\n maxconn 1100\n stats socket {ADDRESS['control']}:{socket} level admin\n"
                "defaults\n mode tcp\n retries 0\n timeout connect 5s\n"
                f" timeout client 1h\n timeout server 1h\n{source}"
                + "".join(
                    f"listen {name}\n bind {address}:{port}\n server primary 127.0.0.1:1 disabled\n"
                    for name, port in self.ports.items()
                )
            )
            self._haproxies.append(subprocess.Popen(["haproxy", "-db", "-q", "-f", path]))
        CONFIG.write_text(self._original + self._text)
        run("specreds", "check-config")
        reload_monitors()
        if settle:
            self.settle()

    def settle(self) -> list[Json]:
        def settle_one(name: str) -> Json:
            if sandbox.service(name)["commit"].startswith("local"):
                return sandbox.wait_for_state("healthy", name)
            return sites.settle(name)

        return [settle_one(name) for name in self.ports]

    def sqlite(self, name: str) -> Sqlite:
        return Sqlite(f"http://{ADDRESS['control']}:{self.ports[name]}")

    def behind_the_gate(self, name: str) -> Sqlite:
        """Through the probes' port, whose replies are not held."""
        address = ADDRESS[sandbox.service(name)["primary"]]
        return Sqlite(f"http://{address}:{self.ports[name] + 20000}")

    def postgres(self, name: str) -> Postgres:
        return Postgres(port=self.ports[name])

    def __enter__(self) -> "Services":
        return self

    def __exit__(self, *_: object) -> None:
        running = [one for one in sandbox.status()["services"] if one["name"] in self.ports]
        CONFIG.write_text(self._original)
        reload_monitors()
        for one in running:
            if one["primary"]:
                instance = f"specreds-{one['name']}-{one['serial']}"
                sandbox.attempt("docker", "rm", "--force", instance, on=one["primary"])
        for haproxy in self._haproxies:
            haproxy.kill()
            haproxy.wait()
