"""What other-ceph runs first."""

import json

from lab.sandbox import run


def test_the_clients_and_the_osds_are_of_different_releases():
    client = run("ceph-conf", "--version").split()[2]
    [osds] = json.loads(run("ceph", "osd", "versions"))
    assert client.split(".")[0] != osds.split()[2].split(".")[0]
