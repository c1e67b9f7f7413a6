"""Whichever example the sandbox runs: its settings really are crash-consistent."""

from lab import sandbox
from lab.clients import Mariadb, connect
from lab.load import Ledger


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
    assert sandbox.run("specreds", "doctor").endswith("Everything works.")
