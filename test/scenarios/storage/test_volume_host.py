"""The driver on a host that has other things on it, or lacks some."""

import os
import signal
from contextlib import contextmanager, nullcontext

import pytest

from driver import (
    HOST,
    docker,
    engine_with,
    in_container,
    keep_running,
    plugin,
    restart_driver,
    shell,
    state_of,
    status,
    volume,
)
from lab.sandbox import ADDRESS, attempt, run, wait_until
from support.containers import run_with_mac_address
from support.disks import server_of

pytestmark = pytest.mark.usefixtures("shell_image")

LACKS = ("cannot_mount", "cannot_hold", "cannot_gate")


def lacks():
    host = status()["host"]
    return {key: host[key] for key in LACKS if host[key]}


@contextmanager
def covered(path, cover):
    """Only in the host's own mount namespace."""
    path = os.path.realpath(path)
    run("mount", "--bind", cover, path, on=HOST)
    try:
        yield
    finally:
        run("umount", "--lazy", path, on=HOST)


@contextmanager
def binding_run(propagation):
    run("mount", "--make-rshared", "/run", on=HOST)
    mount = f"--mount=type=bind,source=/run,target=/host,bind-propagation={propagation}"
    container = docker("run", "--detach", "--network=none", mount, "shell", "sleep", "600")
    try:
        yield container
    finally:
        docker("rm", "--force", container)
        run("mount", "--make-rprivate", "/run", on=HOST)


@contextmanager
def pinned(name, how):
    """Gives the words by which an error must name the holder."""
    if how == "shell":
        script = f"cd /run/specreds/mounts/{name}; setsid sleep 600 >/dev/null 2>&1 & echo $!"
        pid = run("sh", "-c", script, on=HOST)
        try:
            yield f"process {pid} (sleep)"
        finally:
            run("kill", pid, on=HOST)
    else:
        with binding_run(how) as other:
            shell(other, f"exec 3>>/host/specreds/mounts/{name}/open; sleep 600 >/dev/null 2>&1 &")
            yield f"(sleep) of container {other[:12]}"


def test_a_whole_host_lacks_nothing():
    assert lacks() == {}
    assert {ADDRESS[HOST], "127.0.0.1"} <= set(status()["host"]["addresses"])
    assert ADDRESS["host2"] not in status()["host"]["addresses"]


@pytest.mark.parametrize(
    "path, key, words",
    [
        ("/usr/sbin/nft", "cannot_hold", "install the package nftables"),
        ("/usr/sbin/iptables", "cannot_gate", "install the package iptables"),
        ("/dev/fuse", "cannot_mount", "modprobe fuse"),
        ("/dev/loop-control", "cannot_mount", "modprobe loop"),
    ],
)
def test_what_a_host_lacks_is_named_with_its_fix(tmp_path, path, key, words):
    cover = tmp_path / "cover"
    if path.startswith("/dev/"):
        os.mknod(cover, 0o20600, os.makedev(0, 1))  # As a device whose module is missing.
    else:
        cover.write_text("0\n")
    with covered(path, cover):
        found = wait_until("the complaint", lacks, 20)
        assert list(found) == [key] and words in found[key]
    wait_until("its end", lambda: not lacks(), 20)


def test_a_driver_that_cannot_log_in_says_so(tmp_path):
    restart_driver(f"--keyring={tmp_path}/keyring")
    try:
        assert "check its keyring" in wait_until("the complaint", lacks, 20)["cannot_mount"]
        run("ceph", "auth", "get", "client.specreds", "-o", tmp_path / "keyring")
        wait_until("its end", lambda: not lacks(), 30)
    finally:
        restart_driver()


@pytest.mark.parametrize("propagation", ["rprivate", "rslave"])
def test_a_container_that_binds_run_does_not_pin_a_volume(image, propagation):
    container = keep_running(volume(image, format="true"))
    with binding_run(propagation) as other:
        assert image in shell(other, "cat /proc/mounts")
        shell(container, "echo unsynced >/data/file")
        docker("rm", "--force", container)
        assert "phase" not in state_of(image)
        assert run("rbd", "lock", "list", image) == ""
        docker("volume", "rm", image)
        assert in_container(volume(image), "cat /data/file").stdout == "unsynced\n"


@pytest.mark.parametrize("how, end", [("shell", "lost"), ("rprivate", "lost"), ("rslave", "dead")])
def test_a_pinned_volume_names_its_holder_and_goes_once_its_disk_has(image, how, end):
    plugin("Mount", Name=volume(image, format="true"), ID="x")
    device = plugin("Get", Name=image)["Volume"]["Status"]["device"]
    with pinned(image, how) as holder:
        assert holder in plugin("Remove", Name=image)["Err"]
        if end == "dead":
            os.kill(server_of(device, HOST), signal.SIGKILL)
        run("rbd", "super", "--no-map", "--final", image)
        run("rbd", "collapse", "--promote", image)
        wait_until(f"the disk to be {end}", lambda: state_of(image)["phase"] == end)
        docker("volume", "rm", image)
        assert image not in status()["volumes"]
        again = in_container(volume(image), "sleep 1; echo new >/data/file && sync -f /data")
        assert again.returncode == 0, again
    wait_until(
        "the device to go",
        lambda: image not in run("rbd", "showmapped", "-t", "specreds", on=HOST),
        30,
    )


@pytest.mark.parametrize("proxy", [False, True])
def test_a_monitor_on_the_host_can_probe_a_held_backup(image, proxy):
    def answers(node, address=ADDRESS[HOST]):
        url = f"http://{address}:8099/busybox"
        return attempt("curl", "--head", "--max-time", "2", url, on=node).returncode == 0

    mac = "0e:00:00:00:00:09"
    with engine_with("--userland-proxy=true") if proxy else nullcontext():
        for source, other in ((HOST, "host2"), ("host2", HOST)):
            name = volume(
                image + source, image=image, format="true", hold=f"{mac},80,{ADDRESS[source]}"
            )
            run_with_mac_address(HOST, name, mac, "shell", 80, Cmd=["httpd", "-f", "-h", "/bin"])
            wait_until(f"an answer to {source}", lambda: answers(source), 20)
            assert source != HOST or answers(HOST, "127.0.0.1")
            assert not answers(other)
            docker("rm", "--force", name)
