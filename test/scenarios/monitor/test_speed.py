"""What makes a move quick must not make it unsafe."""

import json
import sys

from lab import sandbox
from lab.sandbox import ADDRESS, PROJECT, STATE, attempt, run, wait_until
from support.deployment import RECOVER_SLOWLY


def test_a_backup_writes_to_memory_but_gets_no_client_until_all_is_stored(deployment):
    service = deployment.add_service(RECOVER_SLOWLY.format("true"))
    service["probe"]["disk_timeout"] = "5 min"
    service["mount_options"] = "nobarrier"
    before = deployment.start()
    deployment.docker(before, "exec", "sync", "-f", "/data")  # A later write would win the race.
    deployment.docker(before, "pause")
    backup = deployment.wait_for_backup()
    assert "nobarrier" not in deployment.docker(backup, "exec", "grep", "/data", "/proc/mounts")
    write = (
        "cd /data; for i in 1 2 3; do dd if=/dev/urandom of=new$i bs=1M count=2 conv=fsync; done"
    )
    with sandbox.full_pool():  # It takes no write of data, and every read.
        sums = deployment.docker(backup, "exec", "sh", "-c", f"{write}; md5sum new*; touch /tmp/go")
        wait_until("its promotion", lambda: deployment.service()["serial"] == backup["serial"])
        deployment.wait_for_problem("the pool is full")
        assert deployment.haproxy.target(backup["name"]) != ADDRESS[backup["primary"]]
    after = deployment.wait("healthy", after=before["serial"])
    assert after["serial"] == backup["serial"]
    sandbox.fault("crash", after["primary"])
    third = deployment.wait_for_backup(not_on=after["primary"])
    assert deployment.docker(third, "exec", "sh", "-c", "cd /data; md5sum new*") == sums
    sandbox.fault("restart", after["primary"])


def test_the_next_primary_gets_what_the_last_had_read(deployment, tmp_path):
    deployment.add_service()
    before = deployment.start()
    name = deployment.names[0]
    write = "for f in read written; do dd if=/dev/urandom of=/data/$f bs=1M count=8; done"
    deployment.docker(before, "exec", "sh", "-c", f"{write}; sync -f /data")
    header = "rbd_header." + json.loads(run("rbd", "info", "--format=json", name))["id"]
    stored = ("rados", "--pool=rbd", "getomapval", header, "specreds.cache", tmp_path / "map")

    def is_in_the_map():
        # Again and again, since the kernel may reclaim the file before a survey sees it.
        deployment.docker(before, "exec", "sh", "-c", "cat /data/read >/dev/null")
        return not attempt(*stored).returncode and '["read",[[0,8]]]' in stored[-1].read_text()

    wait_until("the map", is_in_the_map)

    def log(status):
        return (STATE / status["primary"] / "driver.log").read_text()

    deployment.docker(before, "pause")
    after = deployment.wait("healthy", after=before["serial"])
    volume = f"specreds-{name}-{after['serial']}"
    wait_until("the warming", lambda: f"{volume}: read the " in log(after))
    paths = [f"/run/specreds/mounts/{volume}/{file}" for file in ("read", "written")]
    cached = run(sys.executable, PROJECT / "test/support/cached.py", *paths, on=after["primary"])
    assert cached.split() == [str(8 << 20), "0"]
