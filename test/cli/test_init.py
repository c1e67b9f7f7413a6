"""`specreds init` and `specreds haproxy`. test/scenarios/tutorial puts their files to use."""

import json
import re

import pytest

from lab.sandbox import BUILD, PROJECT, attempt, run

FIRST = "--host one=192.0.2.11 --host two.example --haproxy 192.0.2.2".split()
SERVICE = """
[[service]]
name = "{0}"
disk = "rbd/{0}"
container = {{ image = "db", mount = "/data", port = 5432, host_port = {1} }}
probe = {{ kind = "tcp" }}
route = {{ kind = "haproxy", backend = "{0}", client_port = {2} }}
"""


@pytest.fixture
def specreds(tmp_path):
    config = tmp_path / "it's new/specreds.toml"
    return lambda *words: attempt(BUILD / "bin/specreds", *words, "--config", config)


def contents(directory):
    return {path: path.read_bytes() for path in directory.rglob("*") if path.is_file()}


def test_it_writes_valid_files_keeps_keys_private_and_overwrites_nothing(specreds, tmp_path):
    report = json.loads(specreds("init", *FIRST, "--json").stdout)
    before = contents(tmp_path)
    assert {file["path"] for file in report["files"]} == set(map(str, before))
    assert "2 hosts" in specreds("check-config").stdout
    for path in before:
        assert (path.stat().st_mode & 0o77 == 0) == (path.suffix in (".key", ".sh")), path
        if path.suffix == ".sh":
            run("shellcheck", path)
    assert "is left alone" in specreds("init", *FIRST).stderr
    assert contents(tmp_path) == before

    assert specreds("init", "--renew").returncode == 0
    changed = {path.name for path, now in contents(tmp_path).items() if now != before[path]}
    assert changed == {"ca.pem", "client.pem", "one.sh", "two.example.sh"}
    tls = tmp_path / "it's new/tls"
    config = tls.parent / "specreds.toml"
    config.write_text(config.read_text().replace("client.key", "key.pem"))
    (tls / "client.key").rename(tls / "key.pem")
    assert specreds("init", "--renew").returncode == 0
    assert (tls / "key.pem").stat().st_mode & 0o77 == 0
    (tmp_path / "old-ca.pem").write_bytes(before[tls / "ca.pem"])
    run("openssl", "verify", "-x509_strict", "-CAfile", tmp_path / "old-ca.pem", tls / "client.pem")
    (tls / "key.pem").write_bytes(before[tls.parent / "authority/ca.key"])
    assert "key.pem is not the key of" in specreds("check-config").stderr


@pytest.mark.parametrize(
    "words, message",
    [
        (FIRST[:4], "give --haproxy"),
        (FIRST[2:], "two hosts or more"),
        ([*FIRST, "--host", "a;b=192.0.2.9"], "--host needs NAME=ADDRESS"),
        ([*FIRST, "--host", "three=192.0.2.11"], "repeats the address 192.0.2.11"),
        ([*FIRST, "--host", "one=192.0.2.9"], "--host one is given twice"),
        ([*FIRST, "--user", "a'b"], "ceph.user must be"),
        (["--renew"], "cannot open"),
    ],
)
def test_bad_input_changes_nothing(specreds, tmp_path, words, message):
    assert message in specreds("init", *words).stderr
    assert list(tmp_path.iterdir()) == []


def test_haproxys_file_is_the_one_that_the_manual_explains(specreds, tmp_path):
    specreds("init", *FIRST)
    with open(tmp_path / "it's new/specreds.toml", "a", buffering=1) as config:
        config.write(SERVICE.format("db", 6000, 5432))
        manual = (PROJECT / "docs/routes.md").read_text()
        assert specreds("haproxy").stdout == re.search(r"```haproxy\n(.*?)```", manual, re.S)[1]
        config.write(SERVICE.format("my-db.2", 6001, 5433))
        (tmp_path / "haproxy.cfg").write_text(specreds("haproxy").stdout)
        run("haproxy", "-c", "-f", tmp_path / "haproxy.cfg")
        config.write(SERVICE.format("third", 6002, 5433))
        assert "would both take clients on port 5433" in specreds("haproxy").stderr
