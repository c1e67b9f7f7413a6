import errno
import json
import os
import signal
import subprocess
import time

import pytest
import rados
import rbd

from lab.processes import freeze
from lab.sandbox import STATE, attempt, run, wait_until
from support.disks import (
    FAULTS,
    PATCHED_CHILD,
    STOCK_RBD,
    digest,
    exported,
    info,
    overlays_of,
    qemu_io,
    read_device,
    server_of,
    write_device,
)

BLOCK = 4096


def mappings(image):
    listed = json.loads(run("rbd", "device", "list", "-t", "specreds", "--format=json"))
    return {entry["device"]: entry["role"] for entry in listed if entry["name"] == image}


@pytest.mark.parametrize("filesystem", ["ext4", "xfs"])
def test_a_file_system_fails_over(image, tmp_path, filesystem):
    old, new = tmp_path / "old", tmp_path / "new"
    old.mkdir(), new.mkdir()
    parent = run("rbd", "map", "-t", "specreds", image)
    assert run("cat", f"/sys/block/{os.path.basename(parent)}/loop/dio") == "1"
    run(f"mkfs.{filesystem}", parent)
    run("mount", parent, old)
    assert attempt("rbd", "unmap", parent).returncode == errno.EBUSY
    before, after = os.urandom(3 << 20), os.urandom(5 << 20)
    (old / "before").write_bytes(before)
    run("fsfreeze", "--freeze", old)  # It stays mounted, and writes nothing by itself.

    child = run("rbd", "super", image)
    run("mount", "-o", "nouuid" if filesystem == "xfs" else "rw", child, new)
    assert digest((new / "before").read_bytes()) == digest(before)
    (new / "after").write_bytes(after)
    run("sync", "-f", new)
    assert run("rbd", "collapse", image) == "clean"
    promotion = attempt("rbd", "collapse", image, "--promote")
    assert promotion.returncode == 0 and "100% complete" in promotion.stderr
    assert overlays_of(image) == []

    run("fstrim", new)
    attempt("fsfreeze", "--unfreeze", old)
    assert attempt("dd", "if=/dev/zero", f"of={old}/late", "count=1", "conv=fsync").returncode != 0
    run("umount", old, new)
    run("rbd", "unmap", image)
    assert mappings(image) == {}

    run(STOCK_RBD, "export", image, tmp_path / "copy")
    run(*{"ext4": ["e2fsck", "-fn"], "xfs": ["xfs_repair", "-nf"]}[filesystem], tmp_path / "copy")
    run("mount", "-o", "loop,ro", tmp_path / "copy", new)
    found = {path.name: digest(path.read_bytes()) for path in new.iterdir() if path.is_file()}
    run("umount", new)
    assert found == {"before": digest(before), "after": digest(after)}


def test_promoting_over_a_dirty_parent_exits_with_16(image):
    parent = run("rbd", "map", "-t", "specreds", image)
    child = run("rbd", "super", image)
    write_device(child, b"c" * BLOCK)
    write_device(parent, b"p" * BLOCK)
    assert run("rbd", "collapse", image) == "dirty"
    assert attempt("rbd", "collapse", image, "--promote").returncode == 16
    assert overlays_of(image) == []
    assert exported(image, BLOCK) == b"p" * BLOCK
    run("rbd", "unmap", child)
    run("rbd", "device", "unmap", "-t", "specreds", parent)


def test_the_device_keeps_many_requests_in_flight(image):
    device = run("rbd", "map", "-t", "specreds", image)
    server = server_of(device)
    with open(f"/proc/{server}/cmdline") as file:
        assert "keyring" not in file.read()
    load = [
        "fio",
        "--name=verify",
        f"--filename={device}",
        "--direct=1",
        "--ioengine=libaio",
        "--iodepth=32",
        "--rw=randwrite",
        "--bsrange=512-128k",
        "--size=16M",
        "--verify=crc32c",
        "--verify_state_save=0",
    ]
    run(*load)
    # With its server stopped, all of them wait in FUSE, and none behind another in the loop driver.
    freeze(server)
    run("mount", "-t", "fusectl", "none", "/sys/fs/fuse/connections")
    with subprocess.Popen(load, stdout=subprocess.DEVNULL) as fio:
        try:
            wait_until(
                "32 waiting requests",
                lambda: max(
                    map(int, run("sh", "-c", "cat /sys/fs/fuse/connections/*/waiting").split())
                )
                >= 32,
                30,
            )
        finally:
            os.kill(server, signal.SIGCONT)
    assert fio.returncode == 0
    run("rbd", "unmap", device)


def test_it_grows_while_mapped(image):
    device = run("rbd", "map", "-t", "specreds", image)
    run(STOCK_RBD, "resize", "--size=1G", image)
    wait_until("the new size", lambda: run("blockdev", "--getsize64", device) == str(1 << 30))
    write_device(device, b"x" * BLOCK, (1 << 30) - BLOCK)
    run("blkdiscard", "--force", device)
    run("rbd", "unmap", device)
    assert json.loads(run(STOCK_RBD, "du", "--format=json", image))["images"][0]["used_size"] == 0


@pytest.mark.parametrize(
    "side, roles", [("--promote", ("lost", "parent")), ("--abort", ("parent", "lost"))]
)
def test_parties_that_sleep_through_a_collapse_converge(image, side, roles):
    devices = run("rbd", "map", "-t", "specreds", image), run("rbd", "super", image)
    write_device(devices[1], b"c" * BLOCK)
    servers = [server_of(device) for device in devices]
    for pid in servers:
        freeze(pid)
    with subprocess.Popen(["rbd", "collapse", image, side, "--no-progress"]) as collapse:
        wait_until(
            "the collapse", lambda: attempt("rbd", "collapse", image).returncode == errno.ENOENT
        )
        for pid in servers:
            os.kill(pid, signal.SIGCONT)
    assert collapse.returncode == 0
    wait_until("one owner", lambda: mappings(image) == dict(zip(devices, roles)))
    assert (
        read_device(devices[roles.index("parent")], BLOCK)
        == (b"c" if side == "--promote" else b"\0") * BLOCK
    )
    run("rbd", "unmap", image)


def test_without_the_fence_a_deposed_parent_would_write(image):
    """Shows that the other tests can fail: this one asserts the damage."""
    parent = run("rbd", "map", "-t", "specreds", image)
    write_device(parent, b"1" * BLOCK)
    run("rbd", "super", image, "--no-map", env={**FAULTS, "FAULT_NO_FENCE": "1"})
    write_device(parent, b"2" * BLOCK)
    assert run("rbd", "collapse", image) == "clean", "an acknowledged write went unnoticed"
    run("rbd", "collapse", image, "--abort")
    run("rbd", "unmap", image)


def test_an_image_that_a_stock_client_writes_to_is_not_mapped(image):
    with rados.Rados(conffile="") as cluster, cluster.open_ioctx("rbd") as pool:
        with rbd.Image(pool, image) as stock:
            stock.write(b"first", 0)
            refusal = attempt("rbd", "map", "-t", "specreds", image)
            assert refusal.returncode == errno.EBUSY, refusal
            assert "stock RBD client at 10.77.0.1:" in refusal.stderr
            stock.write(b"later", 0)
    device = run("rbd", "map", "-t", "specreds", image)
    assert read_device(device, BLOCK).startswith(b"later")
    run("rbd", "unmap", device)


def test_it_takes_the_stock_options(name, tmp_path):
    run("rbd", "namespace", "create", f"rbd/{name}")
    run("rbd", "create", "--size=8M", f"rbd/{name}/my image")
    (tmp_path / "other.conf").write_text((STATE / "ceph.conf").read_text())
    no_default = {"CEPH_CONF": "/missing"}
    ways = [
        ([f"rbd/{name}/my image"], {}),
        (["--pool", "rbd", f"--namespace={name}", "--image", "my image", "--id", "specreds"], {}),
        (
            ["-p", "rbd", "--namespace", name, "my image", "--conf", tmp_path / "other.conf"],
            no_default,
        ),
        (
            ["--namespace", name, "my image", "--debug-rbd", "0"],
            {**no_default, "CEPH_ARGS": f"-c {STATE}/ceph.conf -n client.specreds"},
        ),
        (
            ["--cluster", "other", "--namespace", name, "my image"],
            {"CEPH_CONF": f"{tmp_path}/$cluster.conf"},
        ),
    ]
    for generation, (arguments, env) in enumerate(ways, 1):
        made = json.loads(run("rbd", "super", "--no-map", "--format", "json", *arguments, env=env))
        assert made == {"image": f"rbd/{name}/my image", "generation": generation, "device": None}
        done = attempt("rbd", "--no-progress", "collapse", "--promote", *arguments, env=env)
        assert (done.returncode, done.stdout, done.stderr) == (0, "", "")


@pytest.mark.parametrize(
    "arguments, code, words",
    [
        (["super"], errno.EINVAL, "image name was not specified"),
        (["super", "missing"], errno.ENOENT, "rbd/missing"),
        (["super", "nopool/x"], errno.ENOENT, "nopool"),
        (["super", "x@snap"], errno.EINVAL, "snapshot"),
        (["super", "x", "--finale"], errno.EINVAL, "--finale"),
        (["super", "x", "--key=secret", "--bogus=secret"], errno.EINVAL, "'--bogus'"),
        (["collapse", "x", "--promote", "--abort"], errno.EINVAL, "excludes"),
        (["map", "-t", "specreds", "missing"], errno.ENOENT, "rbd/missing"),
        (["unmap", "-t", "specreds", "/dev/loop99"], errno.EINVAL, "not mapped"),
    ],
)
def test_errors_name_the_cause(arguments, code, words):
    result = attempt("rbd", *arguments)
    assert (result.returncode, words in result.stderr, "secret" in result.stderr) == (
        code,
        True,
        False,
    ), result


def test_other_commands_are_the_stock_ones(image):
    for arguments in (
        ["info", image],
        ["--format", "json", "info", "missing"],
        ["help", "map"],
        ["status", "super"],
        ["unmap", "/dev/rbd9"],
        ["--version"],
    ):
        ours, stock = attempt("rbd", *arguments), attempt(STOCK_RBD, *arguments)
        assert (ours.returncode, ours.stdout) == (stock.returncode, stock.stdout)
    assert "--final" in run("rbd", "help", "super")
    assert "collapse" in run("rbd", "help")


def test_tidy_removes_the_overlays_of_a_removed_image_only(name):
    ids = {}
    for fate in ("kept", "trashed", "removed"):
        run("rbd", "create", "--size=8M", name + fate)
        run("rbd", "super", "--no-map", name + fate)
        qemu_io(name + fate, PATCHED_CHILD, "write 0 4k")
        ids[fate] = info(name + fate)["id"]
    run("rbd", "trash", "move", name + "trashed")
    run("rbd", "remove", name + "removed")
    assert "removed 2 orphaned objects" in run("specreds", "tidy", "--id", "specreds")
    listing = run("rados", "-p", "rbd", "ls")
    assert {fate for fate in ids if f"specreds_overlay.{ids[fate]}." in listing} == {
        "kept",
        "trashed",
    }


def test_a_fence_goes_only_once_its_client_has(image, tmp_path):
    own = {"SPECREDS_STATE_DIR": str(tmp_path)}
    device = run("rbd", "map", "-t", "specreds", image, env=own)
    [address] = [
        watcher["address"]
        for watcher in json.loads(run("rbd", "status", "--format=json", image))["watchers"]
    ]
    server = server_of(device)
    freeze(server)
    run("rbd", "super", "--no-map", image)

    def fenced_after(*options):
        run("specreds", "tidy", "--id", "specreds", *options, env=own)
        return address in run("ceph", "osd", "blocklist", "ls")

    assert fenced_after("--grace=0"), "it is only frozen"
    expiry_year = run("ceph", "osd", "blocklist", "ls").split(address)[1].strip()[:4]
    assert int(expiry_year) > time.gmtime().tm_year + 5, "it may wake at any time"
    os.kill(server, signal.SIGKILL)
    wait_until("its end", lambda: mappings(image) == {device: "dead"})
    assert fenced_after(), "its last packets may still be on their way"
    assert not fenced_after("--grace=0")
    run("rbd", "unmap", device)


def test_the_fences_of_a_destroyed_machine_can_be_removed():
    ours, stock = "10.77.0.200:0/1", "10.77.0.200:0/2"
    run("ceph", "osd", "blocklist", "add", ours, "315360000")
    run("ceph", "osd", "blocklist", "add", stock)
    run("specreds", "tidy", "--machine-is-gone", "10.77.0.200")
    left = run("ceph", "osd", "blocklist", "ls")
    assert (ours in left, stock in left) == (False, True)
