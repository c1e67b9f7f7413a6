"""An OSD that was set up without the class."""

import errno
import json
import os
import signal

import pytest

from lab.sandbox import attempt, pids, run, spawn, wait_until


def restart_osd(*options):
    [pid] = pids("storage", "ceph-osd .*--id 2")
    epoch = json.loads(run("ceph", "osd", "dump", "--format=json"))["epoch"]
    os.kill(pid, signal.SIGKILL)
    wait_until("the OSD's end", lambda: not pids("storage", "ceph-osd .*--id 2"))
    spawn("storage", "daemons", "ceph-osd", "--foreground", "--id", "2", *options)
    wait_until(
        "the OSD",
        lambda: json.loads(run("ceph", "osd", "dump", "--format=json"))["osds"][2]["up_from"]
        > epoch,
    )


@pytest.fixture
def osd_without_class():
    restart_osd("--osd_class_load_list", "rbd lock")
    yield
    run("ceph", "osd", "primary-affinity", "2", "1")
    restart_osd()


def test_errors_and_doctor_name_the_settings(osd_without_class, name):
    def refusal():
        image = f"{name}-{os.urandom(2).hex()}"
        run("rbd", "create", "--size=4M", image)
        result = attempt("rbd", "super", "--no-map", image)
        return result if result.returncode != 0 else None

    result = wait_until("an image whose header is on that OSD", refusal)
    assert result.returncode in (errno.EPERM, errno.EOPNOTSUPP)
    assert "osd_class_load_list" in result.stderr and "osd_class_default_list" in result.stderr

    for affinity in ("1", "0"):  # As a primary, and as nothing but a replica.
        run("ceph", "osd", "primary-affinity", "2", affinity)
        doctor = attempt("specreds", "doctor")
        assert (
            doctor.returncode == 1 and "does not run on osd.2\n      fix:" in doctor.stdout
        ), doctor.stdout
