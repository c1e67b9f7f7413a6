"""What the driver says about a file system, and how it grows one."""

import os
from contextlib import contextmanager

import pytest

from driver import (
    HOST,
    docker,
    in_container,
    keep_running,
    plugin,
    restart_driver,
    shell,
    state_of,
    volume,
)
from lab.processes import frozen
from lab.sandbox import attempt, run, wait_until
from support.disks import STOCK_RBD, server_of

pytestmark = pytest.mark.usefixtures("shell_image")

MIB = 1 << 20
FILL = "echo kept >/data/file; fallocate -l 8M /data/gap; n=0; " + (
    "for s in 64M 4M 256K 4K; do while fallocate -l $s /data/f$n; do n=$((n+1)); done; done; "
    "rm /data/gap; cat /dev/zero >/data/rest; sync -f /data"
)
with open("/proc/self/status") as own:
    [CAPABILITIES] = [int(line.split()[1], 16) for line in own if line.startswith("CapEff")]
GROWS_MOUNTED_EXT4 = bool(CAPABILITIES >> 24 & 1)


def space(name):
    return state_of(name)["space"]


def wait_for_size(name, size):
    wait_until("the growth", lambda: space(name)["grown_to_bytes"] == size, 30)
    assert space(name)["total_bytes"] > 0.85 * size and space(name)["cannot_grow"] == ""


def resize(image, size):
    run(STOCK_RBD, "resize", "--no-progress", f"--size={size // MIB}", image)


def device_of(name):
    return plugin("Get", Name=name)["Volume"]["Status"]["device"]


@contextmanager
def mapped(image):
    device = run("rbd", "map", "-t", "specreds", image)
    yield device
    run("rbd", "unmap", "-t", "specreds", device)


def frozen_server(name):
    return frozen(server_of(device_of(name), HOST))


@pytest.fixture
def unprivileged_driver():
    """One that the kernel does not let grow a mounted ext4."""
    if GROWS_MOUNTED_EXT4:
        restart_driver(under=["setpriv", "--bounding-set=-sys_resource"])
    yield
    if GROWS_MOUNTED_EXT4:
        restart_driver()


def test_space_outlasts_the_mount_and_the_driver(image):
    assert "space" not in state_of(volume(image, format="true"))
    container = keep_running(image)
    wait_for_size(image, 512 * MIB)
    block, total, free, inodes, free_inodes = map(
        int, shell(container, "stat -f -c '%S %b %a %c %d' /data").split()
    )
    assert space(image) == {
        "total_bytes": block * total,
        "free_bytes": block * free,
        "total_inodes": inodes,
        "free_inodes": free_inodes,
        "grown_to_bytes": 512 * MIB,
        "cannot_grow": "",
        "read_only": False,
        "grows_unmounted": not GROWS_MOUNTED_EXT4,
    }
    docker("rm", "--force", container)
    in_container(image, "fallocate -l 1G /data/all")
    restart_driver()
    assert "phase" not in state_of(image) and space(image)["free_bytes"] < MIB
    docker("volume", "rm", image)
    assert "space" not in state_of(volume(image))


def test_idle_time_starts_again_with_each_request(image):
    container = keep_running(volume(image, format="true"))
    wait_until("an idle disk", lambda: state_of(image)["idle_ms"] > 3000)
    writer = "while :; do echo >/data/file; sync -f /data; done"
    docker("exec", "--detach", container, "sh", "-c", writer)
    wait_until("a busy disk", lambda: state_of(image)["idle_ms"] < 1000, 20)
    docker("rm", "--force", container)


@pytest.mark.parametrize(
    "filesystem, options, damage",
    [
        ("ext4", "errors=remount-ro", "echo test >/sys/fs/ext4/{device}/trigger_fs_error"),
        ("ext4", "noatime", "xfs_io -x -c shutdown {directory}"),
        ("xfs", "noatime", "xfs_io -x -c shutdown {directory}"),
    ],
)
def test_a_file_system_that_has_stopped_writing_says_so(image, filesystem, options, damage):
    volume(image, format="true", filesystem=filesystem, mount_options=options)
    directory = plugin("Mount", Name=image, ID="x")["Mountpoint"]
    assert not space(image)["read_only"]
    device = os.path.basename(device_of(image))
    run("sh", "-c", damage.format(device=device, directory=directory), on=HOST)
    wait_until("read_only", lambda: space(image)["read_only"], 20)
    assert plugin("Unmount", Name=image, ID="x") == {}
    assert space(image)["read_only"] and space(image)["total_bytes"] > 0


@pytest.mark.parametrize("filesystem", ["xfs", "ext4"])
def test_a_full_file_system_grows_with_its_image(image, filesystem):
    container = keep_running(volume(image, format="true", filesystem=filesystem))
    shell(container, FILL)
    wait_until("a full disk", lambda: space(image)["free_bytes"] < MIB)
    resize(image, 1024 * MIB)
    if filesystem == "ext4" and not GROWS_MOUNTED_EXT4:
        wait_until("the reason", lambda: "CAP_SYS_RESOURCE" in space(image)["cannot_grow"], 30)
        assert space(image)["grown_to_bytes"] < 1024 * MIB
        docker("restart", "--time=0", container)
    wait_for_size(image, 1024 * MIB)
    assert shell(container, "fallocate -l 400M /data/more && cat /data/file") == "kept"

    docker("stop", "--time=0", container)
    resize(image, 2048 * MIB)
    docker("start", container)
    wait_for_size(image, 2048 * MIB)
    assert "lost+found" not in shell(container, "ls /data")
    docker("rm", "--force", container)
    with mapped(image) as device:
        run(*(["e2fsck", "-fn"] if filesystem == "ext4" else ["xfs_repair", "-n"]), device)


def test_an_unmounted_ext4_grows_with_no_inode_left(image, unprivileged_driver):
    with mapped(image) as device:
        run("mkfs.ext4", "-q", "-N64", device, "256M")
    volume(image, mount_options="ro")
    assert in_container(image, "ls /data").stdout == "lost+found\n"
    name = volume(image + "rw", image=image)
    plugin("Mount", Name=name, ID="x")
    in_container(name, "n=0; while touch /data/$n; do n=$((n+1)); done")
    plugin("Unmount", Name=name, ID="x")
    assert space(name)["free_inodes"] == 0
    resize(image, 1024 * MIB)
    assert in_container(name, "touch /data/more").returncode == 0
    assert space(name)["total_bytes"] > 900 * MIB


def test_a_repair_before_a_growth_leaves_no_lost_and_found(image, unprivileged_driver):
    in_container(volume(image, format="true"), "echo kept >/data/file")
    with mapped(image) as device:
        run("debugfs", "-w", "-R", "set_inode_field file links_count 2", device)
    resize(image, 1024 * MIB)
    assert in_container(image, "ls /data; stat -c %h /data/file").stdout == "file\n1\n"
    assert space(image)["total_bytes"] > 900 * MIB


@pytest.mark.parametrize(
    "spoil, words",
    [
        (
            "mkfs.ext4 -q $0 256M && debugfs -w -R 'clri <11>' $0 && "
            "debugfs -w -R 'clri <7>' $0",
            "e2fsck exited with 4",
        ),
        ("mkfs.ext4 -q -b1024 -O ^resize_inode $0 64M", "would move files"),
    ],
)
def test_a_disk_that_cannot_grow_is_mounted_as_it_is(image, unprivileged_driver, spoil, words):
    with mapped(image) as device:
        run("sh", "-c", spoil, device)
    container = keep_running(volume(image))
    shell(container, "echo kept >/data/file && sync -f /data")
    wait_until("a later measurement", lambda: state_of(image)["idle_ms"] > 1500)
    assert words in space(image)["cannot_grow"] and space(image)["grown_to_bytes"] == 0
    docker("rm", "--force", container)


@pytest.mark.parametrize("filesystem", ["xfs", "ext4"])
def test_a_child_grows_only_once_it_is_promoted_and_released(image, filesystem):
    in_container(volume(image, format="true", filesystem=filesystem), "true")
    resize(image, 1024 * MIB)
    run("rbd", "super", "--no-map", image)
    child = volume(image + "c", image=image, role="child", hold="0e:00:00:00:00:07,80,10.77.0.3")
    plugin("Mount", Name=child, ID="x")
    for phase in ("child", "parent"):
        if phase == "parent":
            run("rbd", "collapse", "--promote", image)
        wait_until(phase, lambda: state_of(child)["phase"] == phase, 20)
        wait_until("time to grow", lambda: state_of(child)["idle_ms"] > 2000)
        assert space(child)["total_bytes"] < 512 * MIB and space(child)["grown_to_bytes"] == 0
    assert plugin("Remove", Name=child + ".hold") == {}
    if filesystem == "xfs" or GROWS_MOUNTED_EXT4:
        wait_for_size(child, 1024 * MIB)
    else:
        wait_until("the reason", lambda: space(child)["cannot_grow"], 30)
    assert plugin("Remove", Name=child) == {}


def test_a_stalled_disk_holds_up_neither_the_status_nor_another_volume(image):
    other = image + "other"
    run("rbd", "create", "--size=512M", other)
    containers = [
        keep_running(volume(name, format="true", filesystem="xfs"), f"--name={name}")
        for name in (image, other)
    ]
    with frozen_server(image):
        docker("exec", "--detach", image, "sh", "-c", "echo >/data/file; sync -f /data")
        wait_until("the stall", lambda: state_of(image)["stalled_ms"] > 1000)
        assert space(image)["total_bytes"] > 0
        assert plugin("Get", Name=image + ".outside")["Volume"]["Status"]["disk_is_empty"] is None
        resize(other, 1024 * MIB)
        wait_for_size(other, 1024 * MIB)
    docker("rm", "--force", *containers)


def test_an_unmount_waits_for_a_growth(image, tmp_path):
    slow = tmp_path / "xfs_growfs"
    slow.write_text(
        f'#!/bin/sh\ncd "$2"; touch {tmp_path}/began\nuntil [ -e {tmp_path}/go ]; do sleep 0.1; '
        f'done\nexec {run("which", "xfs_growfs")} "$@"\n'
    )
    slow.chmod(0o755)
    restart_driver(under=["env", f"PATH={tmp_path}:{os.environ['PATH']}"])
    container = keep_running(volume(image, format="true", filesystem="xfs"))
    resize(image, 1024 * MIB)
    wait_until("the growth to begin", (tmp_path / "began").exists, 30)
    attempt("timeout", "3", "docker", "rm", "--force", container, on=HOST)
    assert state_of(image)["phase"] == "parent"
    (tmp_path / "go").touch()
    wait_until("the unmount", lambda: "phase" not in state_of(image), 30)
    assert space(image)["grown_to_bytes"] == 1024 * MIB
    restart_driver()


def test_a_new_disk_is_an_empty_directory_and_a_used_one_keeps_its_root(image):
    assert in_container(volume(image, format="true"), "ls -A /data; echo .").stdout == ".\n"
    with mapped(image) as device:
        run("e2fsck", "-fn", device)
    in_container(image, "mkdir /data/lost+found; touch /data/lost+found/#12")
    assert in_container(image, "ls /data/*; rm /data/*/*; mkdir /data/db").stdout == "#12\n"
    resize(image, 1024 * MIB)
    assert in_container(image, "ls /data").stdout == "db\nlost+found\n"


@pytest.mark.skipif(GROWS_MOUNTED_EXT4, reason="this machine grows ext4 while it is mounted")
def test_an_unmounted_growth_that_fails_half_way_is_mended_and_repeated(image, tmp_path):
    in_container(volume(image, format="true"), "echo kept >/data/file")
    resize(image, 1024 * MIB)
    failing = tmp_path / "resize2fs"
    failing.write_text('#!/bin/sh\nrm "$0"; debugfs -w -R "clri <7>" "$2"; exit 1\n')
    failing.chmod(0o755)
    restart_driver(under=("env", f"PATH={tmp_path}:{os.environ['PATH']}"))
    try:
        container = keep_running(image)  # The size is recorded only while it is mounted.
        wait_for_size(image, 1024 * MIB)
        assert shell(container, "cat /data/*") == "kept" and not failing.exists()
        docker("rm", "--force", container)
    finally:
        restart_driver()
