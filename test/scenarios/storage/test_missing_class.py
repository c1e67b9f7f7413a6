"""OSDs that differ in whether they run the class, and that change while a disk is open."""

import json
import os
import shutil
import signal

import pytest

from lab.sandbox import BUILD, HAS_CLASS, STATE, attempt, pids, run, spawn, wait_until
from support.disks import exported, write_device

OBJECTS = 32  # Enough for each OSD to have some.
OBJECT = 65536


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
def classes(name):
    """A class directory for osd.2, with the stock classes."""
    directory = STATE / "storage" / name
    ours = shutil.ignore_patterns("libcls_specreds.so")
    yield shutil.copytree(STATE / "storage/classes", directory, symlinks=True, ignore=ours)
    run("ceph", "osd", "primary-affinity", "2", "1")
    restart_osd()


def speculate_across(change, name):
    """A child writes to every object before the change and after it."""
    run("rbd", "create", f"--size={OBJECTS * OBJECT}B", f"--object-size={OBJECT}B", name)
    data = os.urandom(OBJECTS * OBJECT)
    device = run("rbd", "super", name).split()[-1]
    for half in (0, OBJECT // 2):
        if half:
            change()
        for offset in range(half, len(data), OBJECT):
            write_device(device, data[offset : offset + OBJECT // 2], offset)
    run("rbd", "collapse", "--promote", name)
    run("rbd", "unmap", device)
    assert exported(name) == data


def class_report():
    doctor = attempt("specreds", "doctor")
    assert doctor.returncode == 0, doctor.stdout
    return doctor.stdout


@pytest.mark.skipif(not HAS_CLASS, reason="the suite with the class runs this")
@pytest.mark.parametrize("flaw", ["not listed", "no file", "does not load"])
def test_an_osd_loses_the_class(classes, name, flaw):
    if flaw == "does not load":
        (classes / "libcls_specreds.so").write_text("for another release of Ceph")
    options = ("--osd_class_dir", classes)
    if flaw == "not listed":
        options = ("--osd_class_load_list", "rbd lock")
    speculate_across(lambda: restart_osd(*options), name)

    for affinity in ("1", "0"):  # As a primary, and as nothing but a replica.
        run("ceph", "osd", "primary-affinity", "2", affinity)
        report = class_report()
        assert "does not run on osd.2, so some" in report and "osd_class_load_list" in report


@pytest.mark.skipif(HAS_CLASS, reason="the suite without the class runs this")
def test_an_osd_gains_the_class(classes, name):
    assert "not in use, and not needed" in class_report()
    shutil.copy(BUILD / "lib/libcls_specreds.so", classes)
    lists = [f"--osd_class_{kind}_list=rbd lock specreds" for kind in ("load", "default")]
    speculate_across(lambda: restart_osd("--osd_class_dir", classes, *lists), name)
    assert "runs on 1 of the 3 OSDs" in class_report()
    speculate_across(lambda: None, name + "-after")
