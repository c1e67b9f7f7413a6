"""ceph.conf changes under programs that are running."""

import os
import re
from pathlib import Path

import pytest

from driver import in_container, volume
from lab.sandbox import ADDRESS, attempt, fault, run
from support.disks import read_device, write_device

CONF = Path(os.environ["CEPH_CONF"])


@pytest.fixture
def device(image, tmp_path):
    """Its server was given only relative paths."""
    run("ceph", "auth", "get", "client.specreds", "-o", tmp_path / "old.key")
    (tmp_path / "my.conf").write_text(with_keyring("old.key"))
    script = 'cd "$0" && rbd map -t specreds --conf my.conf --id specreds "$1"'
    path = run("sh", "-c", script, tmp_path, image)
    yield path
    attempt("rbd", "unmap", "-t", "specreds", path, timeout=20)


def with_keyring(path):
    return re.sub("keyring = .*", f"keyring = {path}", CONF.read_text())


def check_reconnects(image, device):
    run("rbd", "super", "--no-map", image)
    run("rbd", "collapse", "--abort", image)
    run(
        "timeout",
        "-sKILL",
        "25",
        "dd",
        "if=/dev/zero",
        f"of={device}",
        "bs=4k",
        "count=1",
        "oflag=direct",
        timeout=30,
    )
    write_device(device, b"x" * 4096)
    assert read_device(device, 4096) == b"x" * 4096


def test_a_disk_reconnects_with_the_new_file(image, device, tmp_path):
    (tmp_path / "old.key").rename(tmp_path / "new.key")
    (tmp_path / "my.conf").write_text(with_keyring("new.key"))
    check_reconnects(image, device)


def test_a_disk_keeps_its_settings_while_the_file_is_unusable(image, device, tmp_path):
    for text in ("[global", "", with_keyring("missing.key")):
        (tmp_path / "my.conf").write_text(text)
        check_reconnects(image, device)
    (tmp_path / "my.conf").unlink()
    check_reconnects(image, device)


def move_monitor(port, tmp_path):
    address = f"v2:{ADDRESS['storage']}:{port}"
    monmap = tmp_path / "monmap"
    fault("crash", "storage")
    run("ceph-mon", "--id=a", "--extract-monmap", monmap)
    run("monmaptool", "--rm", "a", monmap)
    run("monmaptool", "--addv", "a", f"[{address}]", monmap)
    run("ceph-mon", "--id=a", "--inject-monmap", monmap)
    CONF.write_text(re.sub("mon host = .*", f"mon host = {address}", CONF.read_text()))
    fault("restart", "storage")


def test_a_driver_follows_a_monitor_that_has_moved(image, shell_image, tmp_path):
    """To format, the driver itself has to ask Ceph."""
    assert in_container(volume(image, format="true"), "true").returncode == 0
    move_monitor(3301, tmp_path)
    run("rbd", "create", "--size=512M", image + "later")
    later = in_container(volume(image + "later", format="true"), "true")
    assert later.returncode == 0, later
