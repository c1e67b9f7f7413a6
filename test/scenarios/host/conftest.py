"""Makes the guest a host, with the steps of docs/install.md and no others."""

import re
import textwrap

import pytest

from guest import ADDRESS, CERTIFICATES, DIRECTORY, NAME, Guest
from lab import sandbox
from lab.sandbox import BUILD, PROJECT, STATE, run
from lab.services import CONFIG, reload_monitors

MANUAL = (PROJECT / "docs/install.md").read_text()


def from_manual(words):
    """The indented block that has these words."""
    [block] = [b for b in re.findall(r"(?:^ {4,}\S.*\n)+", MANUAL, re.M) if words in b]
    return textwrap.dedent(block).replace("192.0.2.11", ADDRESS)


def give_keys(guest):
    guest.write("/etc/ceph/ceph.conf", run("ceph", "config", "generate-minimal-conf") + "\n")
    keyring = run("ceph", "auth", "get", "client.specreds") + "\n"
    guest.write("/etc/ceph/ceph.client.specreds.keyring", keyring)
    # The sandbox's monitors trust only its own authority.
    enter = f"mkdir {CERTIFICATES}; cd {CERTIFICATES}; cp {STATE}/tls/ca.* .\n"
    run("bash", "-ec", enter + from_manual("new ca"))
    for name in ("ca.pem", "host.pem", "host.key"):
        made = CERTIFICATES / name.replace("host", ADDRESS)
        guest.write(f"/etc/docker/tls/{name}", made.read_text())


def install(guest):
    [package] = (BUILD / "packages").glob("specreds_*.deb")
    guest.put(package, f"/root/{package.name}")
    guest.run(from_manual("./specreds_"))
    give_keys(guest)
    guest.run(from_manual("--tlsverify"))
    guest.run(from_manual("enable --now specreds-volume-driver"))
    # In place of a registry.
    run(
        "docker",
        "save",
        "--output",
        DIRECTORY / "image.tar",
        "specreds-example-postgres",
        on="host1",
    )
    guest.put(DIRECTORY / "image.tar", "/root/image.tar")
    guest.run("docker load --input /root/image.tar; sync")


@pytest.fixture(scope="session")
def machine():
    guest = Guest()
    try:
        guest.power_on()
        install(guest)
        # An emulated PostgreSQL takes seconds to let a probe in.
        slow = '[service.probe]\ninterval = "2s"\ntimeout = "20s"\nconnect_timeout = "3s"\ndisk_timeout = "30s"'
        text = CONFIG.read_text().replace("[service.probe]", slow)
        CONFIG.write_text(f'{text}\n[[host]]\nname = "{NAME}"\naddress = "{ADDRESS}"\n')
        reload_monitors()
        yield guest
    finally:
        guest.cut_power()


@pytest.fixture
def guest(machine):
    yield machine
    # Shown if the test has failed.
    print(sandbox.status(), machine.console()[-3000:], sep="\n")
    print(machine.attempt("journalctl --no-pager -n 40 -u 'specreds*'").stdout)
