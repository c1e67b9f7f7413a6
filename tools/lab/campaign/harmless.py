"""Faults that leave the primary well, so that it must keep its place."""

import os
import random
import re
from contextlib import contextmanager
from typing import Iterator, NamedTuple, Optional

from .. import nemesis, sandbox
from ..clients import Postgres, SqlClient, connect
from ..nemesis import probe_replaced
from ..sandbox import ADDRESS, MONITORS, STATE, run
from ..services import CONFIG


@contextmanager
def firewalled(host: str) -> Iterator[None]:
    """The monitors still reach the host's Docker, but neither port at which they may probe."""
    [port] = map(int, re.findall(r"^port = (\d+)", CONFIG.read_text(), re.MULTILINE))
    monitors = ", ".join(ADDRESS[monitor] for monitor in MONITORS)
    rule = f"ip saddr {{ {monitors} }} tcp dport {{ {port}, {port + 20000} }} drop"
    chain = f"chain probes {{ type filter hook prerouting priority -400; {rule}; }}"
    run("nft", f"table ip partition {{\n{chain}\n}}", on=host)
    yield
    sandbox.reconnect(host)


@contextmanager
def probe_refused(dice: random.Random) -> Iterator[None]:
    """The probe gets a user of its own, which an administrator then shuts out."""
    admin = connect()
    if not isinstance(admin, SqlClient):
        with probe_replaced('kind = "http"\npath = "/moved"'):
            yield
        return
    if isinstance(admin, Postgres):
        kind = "postgres"
        admin.query("CREATE USER probe PASSWORD %s", os.environ["PGPASSWORD"])
        mistakes = [
            "REVOKE CONNECT ON DATABASE postgres FROM PUBLIC",
            "ALTER USER probe PASSWORD 'changed'",
        ]
    else:
        kind = "mysql"
        admin.query("CREATE USER probe IDENTIFIED BY %s", os.environ["MYSQL_PWD"])
        mistakes = [
            f"ALTER USER probe {change}"
            for change in ("ACCOUNT LOCK", "PASSWORD EXPIRE", "IDENTIFIED BY 'changed'")
        ]
    with probe_replaced(f'kind = "{kind}"\nuser = "probe"\npassword_file = "password"'):
        admin.query(dice.choice(mistakes))
        yield
    if isinstance(admin, Postgres):
        admin.query("GRANT CONNECT ON DATABASE postgres TO PUBLIC")
    admin.query("DROP USER probe")


def probe_cannot_run(dice: random.Random) -> nemesis.Fault:
    """The script is there, but it lacks either its interpreter or the program that it calls."""
    script = STATE / "probe"
    script.write_text(dice.choice(["#!/no/such/shell\n", "#!/bin/sh\nexec /no/such/program\n"]))
    script.chmod(0o755)
    return probe_replaced(f'kind = "command"\ncommand = ["{script}"]')


class Harmless(NamedTuple):
    make: nemesis.Maker
    #: The shortest and the longest that it lasts, once the status has reported it.
    seconds: tuple[float, float] = (0.5, 10)
    #: The status must get a problem with these words; or any new one, if there are none.
    words: Optional[str] = ""
    clients_commit: bool = True
    #: While they do, the service must come to one of these.
    states: tuple[str, ...] = ("healthy",)


FAULTS = {
    "partition from the monitors": Harmless(
        lambda dice, host: nemesis.partitioned(host, MONITORS, nemesis.some_directions(dice)),
        words="clients",
    ),
    "firewall against probes": Harmless(lambda dice, host: firewalled(host), words="clients"),
    "refused probe": Harmless(lambda dice, host: probe_refused(dice)),
    # A command that fails may mean that the clients' replies are errors.
    "probe that cannot run": Harmless(
        lambda dice, host: probe_cannot_run(dice), states=("healthy", "degraded")
    ),
    "Ceph stall": Harmless(
        lambda dice, host: nemesis.node_fault("freeze", "storage"), (5, 25), None, False
    ),
    "HAProxy restart": Harmless(lambda dice, host: nemesis.haproxy_killed(), (0, 2), None, False),
}
