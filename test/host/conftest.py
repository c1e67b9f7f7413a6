"""Makes the guest a host, with the steps of docs/install.md and no others."""

import re
import textwrap

import pytest

from guest import ADDRESS, DIRECTORY, NAME, Guest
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
    tls = STATE / "tls"
    run(
        *"openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 1".split(),
        *("-subj", f"/CN={NAME}", "-CA", tls / "ca.pem", "-CAkey", tls / "ca.key"),
        *("-addext", "basicConstraints=CA:FALSE", "-addext", f"subjectAltName=IP:{ADDRESS}"),
        *("-keyout", tls / "host.key", "-out", tls / "host.pem"),
    )
    for name in ("ca.pem", "host.pem", "host.key"):
        guest.write(f"/etc/docker/tls/{name}", (tls / name).read_text())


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
