"""Copies to the other site: their pace, their interruption, and a site that is lost during one."""

import errno
import json
import os

from lab import sandbox, sites
from lab.nemesis import node_fault
from lab.sandbox import STATE, attempt, run, wait_until
from lab.services import CONFIG, reload_monitors

MIB = 1 << 20


def limited_to(rate):
    return {"commit =": f'copy_rate = "{rate}"\ncommit ='}


def objects_copied(name, storage):
    """As the replica's log records it."""
    info = attempt("rbd", "info", "--format=json", name, on=storage).stdout
    log = "specreds_log." + (json.loads(info)["id"] if info else "")
    return int(
        attempt("rados", "-p", "rbd", "getxattr", log, "specreds.copied", on=storage).stdout or 0
    )


def test_a_striped_clone_is_copied_at_a_set_rate_and_goes_on_after_a_failover(services):
    disk, content = STATE / "control/striped", STATE / "control/striped-content"
    content.mkdir()
    (content / "noise").write_bytes(os.urandom(48 * MIB))
    options = "nodiscard,root_owner=999:999"
    run("mkfs.ext4", "-qF", "-b4096", "-Jsize=4", "-E", options, "-d", content, disk, "128M")
    stripes = ("--stripe-unit=64K", "--stripe-count=4")
    run("rbd", "import", "--no-progress", *stripes, disk, "striped")
    run("rbd", "snap", "create", "--no-progress", "striped@base")
    run("rbd", "snap", "protect", "striped@base")
    run("rbd", "clone", *stripes, "striped@base", "cloned")
    services.add("cloned", "sqlite", "remote-pipelined", None, limited_to("1MiB"), size=None)
    services.start(settle=False)

    copying = sites.wait_for_replica("copying", "cloned")
    wait_until("an estimate", lambda: " left" in run("specreds", "status", "cloned"))
    assert sandbox.service("cloned")["replication"]["copy_seconds_left"] > 0
    refusal = attempt("specreds", "failover", "cloned", "--to-site", "--force")
    assert refusal.returncode == errno.ENODATA and "never had all of it" in refusal.stderr
    wait_until("some progress", lambda: objects_copied("cloned", "storage2") > 0)
    sandbox.wait_for_state("healthy", "cloned")
    services.sqlite("cloned").put("during", 1)

    run("specreds", "failover", "cloned")
    log = STATE / sandbox.service("cloned")["primary"] / "driver.log"
    assert log.parent.name != copying["primary"]
    wait_until("it to go on", lambda: "cloned: the copy goes on from object" in log.read_text())
    CONFIG.write_text(CONFIG.read_text().replace('copy_rate = "1MiB"\n', ""))
    reload_monitors()
    services.settle()

    run("specreds", "switchover", "cloned", "--to-site")
    assert services.sqlite("cloned").get("during") == 1
    services.sqlite("cloned").check_integrity()
    disk.unlink()
    run("rbd", "export", "--no-progress", "cloned", disk, on="storage2")
    run("debugfs", "-R", f"dump noise {content / 'copied'}", disk)
    assert (content / "copied").read_bytes() == (content / "noise").read_bytes()


def test_force_goes_back_to_the_last_whole_state_when_a_copy_has_overwritten_it(services):
    services.add("forced", "sqlite", "remote-pipelined")
    services.start()
    services.sqlite("forced").put("before", 1)
    CONFIG.write_text(CONFIG.read_text().replace('"forced"', '"forced"\ncopy_rate = "64KiB"', 1))
    reload_monitors()

    with node_fault("cut", "link"):
        run("specreds", "failover", "forced", "--to-site")
        client = services.sqlite("forced")
        for turn in range(8):
            client.request("PUT", f"/values/large{turn}", str(turn) * 1_000_000)
    wait_until("the copy back to change it", lambda: objects_copied("forced", "storage") > 0)
    # Force fences nothing, so a site that could still reach the route would take it back.
    with node_fault("cut", "site2"):
        refusal = attempt("specreds", "failover", "forced", "--to-site")
        assert refusal.returncode == errno.ENODATA and "--force goes back" in refusal.stderr
        said = run("specreds", "failover", "forced", "--to-site", "--force")
        assert "goes back to its last whole state" in said
        assert sandbox.service("forced")["site"] == "first"
        assert services.sqlite("forced").keys() == {"before"}
        services.sqlite("forced").check_integrity()
        assert not run("rbd", "snap", "ls", "forced")
