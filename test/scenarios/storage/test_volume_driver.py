import os
import signal

import pytest

from driver import HOST, docker, in_container, keep_running, plugin, volume
from lab.sandbox import pids, run, spawn, wait_until
from support.disks import STOCK_RBD, digest, exported, qemu_io

pytestmark = pytest.mark.usefixtures("shell_image")


def test_it_formats_only_when_told_to(image):
    assert "format=true" in in_container(volume(image), "true").stderr
    assert exported(image, 1 << 20) == bytes(1 << 20)
    told = volume(
        image + "told", image=image, format="true", owner="12:34", mount_options="noatime,commit=7"
    )
    first = in_container(
        told, "echo kept >/data/file; stat -c %u:%g /data; grep /data /proc/mounts"
    ).stdout
    assert first.startswith("12:34") and "noatime" in first and "commit=7" in first
    assert in_container(told, "cat /data/file").stdout == "kept\n"
    assert (
        "holds ext4, not xfs"
        in in_container(
            volume(image + "xfs", image=image, filesystem="xfs", format="true"), "true"
        ).stderr
    )
    docker("volume", "rm", image, told, image + "xfs")
    assert run("rbd", "showmapped", "-t", "specreds", on=HOST) == ""


def test_mount_options_mean_what_they_do_in_fstab(image):
    options = "defaults,nofail,noexec,exec,nosuid,commit=7"
    listing = "grep /data /proc/mounts"
    told = volume(image, format="true", mount_options=options)
    in_effect = in_container(told, listing).stdout.split()[3].split(",")
    assert {"nosuid", "commit=7"} <= set(in_effect) and "noexec" not in in_effect
    for option in ("bind", "move", "remount", "shared"):
        refused = volume(image + option, image=image, mount_options=option)
        assert f"with options '{option}'" in in_container(refused, "true").stderr
    assert run("rbd", "showmapped", "-t", "specreds", on=HOST) == ""


def test_it_never_formats_a_disk_that_holds_anything(image):
    qemu_io(image, {}, "write -P 9 300M 512")
    assert (
        "holds data but no file system" in in_container(volume(image, format="true"), "true").stderr
    )
    assert exported(image, 1 << 20) == bytes(1 << 20)


def test_failed_reads_are_an_error_and_not_a_blank_disk(name, tmp_path):
    run("ceph", "osd", "pool", "create", "forbidden", "2")
    run("mkfs.ext4", "-q", tmp_path / "disk", "8M")
    run(STOCK_RBD, "import", "--data-pool=forbidden", tmp_path / "disk", name)
    assert "cannot read" in in_container(volume(name, format="true"), "true").stderr
    assert digest(exported(name)) == digest((tmp_path / "disk").read_bytes())


def test_parent_and_child_of_one_xfs_mount_on_one_host(image):
    parent = keep_running(volume(image, filesystem="xfs", format="true"))
    docker("exec", parent, "sh", "-c", "echo parent >/data/file && sync -f /data")
    run("rbd", "super", "--no-map", image)
    child = in_container(
        volume(image + "child", image=image, role="child"), "cat /data/file; echo child >/data/file"
    )
    assert child.stdout == "parent\n", child
    run("rbd", "collapse", "--abort", image)
    assert docker("exec", parent, "cat", "/data/file") == "parent"
    docker("rm", "--force", parent)


def test_mounted_volumes_survive_a_restart_of_the_driver(image):
    first, second = keep_running(volume(image, format="true")), keep_running(image)
    [driver] = pids(HOST, "^specreds volume-driver")
    os.kill(driver, signal.SIGKILL)
    docker("exec", first, "sh", "-c", "echo alone >/data/file && sync -f /data")
    spawn(HOST, "driver", "specreds", "volume-driver", "--id", "specreds")
    docker("rm", "--force", first)
    assert (
        docker("exec", second, "sh", "-c", "cat /data/file && touch /data/more && sync -f /data")
        == "alone"
    )
    docker("rm", "--force", second)
    assert image not in run("rbd", "showmapped", "-t", "specreds", on=HOST)


def test_each_mount_of_one_id_needs_its_own_unmount(image):
    volume(image, format="true")
    path = plugin("Mount", Name=image, ID="same")["Mountpoint"]
    assert plugin("Mount", Name=image, ID="same")["Mountpoint"] == path
    for still_mounted in (True, False):
        assert plugin("Unmount", Name=image, ID="same") == {}
        assert (path in run("cat", "/proc/mounts", on=HOST)) == still_mounted


def test_a_host_kills_its_deposed_container_with_no_monitor_involved(image):
    container = keep_running(volume(image, format="true"))
    run("rbd", "super", "--no-map", "--final", image)
    wait_until(
        "its end", lambda: docker("inspect", "--format={{.State.Running}}", container) == "false"
    )


@pytest.mark.parametrize(
    "request_, words",
    [
        ({"Name": "../escape"}, "a volume's name"),
        ({"Name": "x.hold"}, "reserved"),
        ({"Name": "x", "Opts": {"formatt": "true"}}, "unknown option 'formatt'"),
        ({"Name": "x", "Opts": {"role": "child", "format": "true"}}, "never formatted"),
        ({"Name": "x", "Opts": {"mount_options": "noload"}}, "not safe"),
        ({"Name": "x", "Opts": {"hold": "0e:00:00:00:00:01,80,1.2.3.4 accept"}}, "MAC,PORT"),
        ({"Name": 7}, "must be string"),
    ],
)
def test_bad_requests_name_the_cause(request_, words):
    assert words in plugin("Create", **request_)["Err"]
