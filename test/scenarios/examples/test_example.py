"""Whichever example the sandbox runs: its settings really are crash-consistent."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from lab import sandbox
from lab.clients import Mariadb, Redis, Sqlite, connect
from lab.load import Ledger
from lab.processes import frozen


def test_a_crash_under_load_loses_nothing():
    before = sandbox.settle()
    with Ledger() as ledger:
        ledger.wait_for_rows(100)
        sandbox.fault("crash", "primary")
        sandbox.wait_for_state("healthy", after=before["serial"])
        assert ledger.verify() > 100
    client = connect()
    client.check_integrity()
    if isinstance(client, Mariadb):
        engine = client.query("SHOW TABLE STATUS LIKE 'item'")[0][1]
        assert engine == ("ROCKSDB" if before["name"].endswith("rocksdb") else "InnoDB")
    sandbox.fault("restart", before["primary"])
    sandbox.settle()
    report = sandbox.run("specreds", "doctor")
    assert report.endswith("Everything works.")
    version = sandbox.run("docker", "version", "--format={{.Server.APIVersion}}", on="host1")
    assert f"engine on host1: API {min(version, '1.44')}" in report


def test_no_reader_sees_a_write_before_it_is_durable():
    if isinstance(reader := connect(), (Redis, Sqlite)):
        pytest.skip("this service does one thing at a time, so a reader waits for the writer")
    writer = connect()
    writer.put("visible", 1)
    assert reader.get("visible") == 1
    primary = sandbox.settle()["primary"]
    [server] = sandbox.pids(primary, "serve-device")
    with ThreadPoolExecutor(1) as thread, frozen(server):
        write = thread.submit(writer.put, "visible", 2)
        seen = {reader.get("visible") for _ in range(500)}
        assert not write.done()
    assert seen == {1}
