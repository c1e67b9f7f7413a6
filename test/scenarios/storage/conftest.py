import pytest

from driver import HOST
from lab.sandbox import run


@pytest.fixture(scope="session")
def shell_image(tmp_path_factory):
    root = tmp_path_factory.mktemp("image")
    (root / "bin").mkdir()
    run("cp", "/bin/busybox", root / "bin")
    run("chroot", root, "/bin/busybox", "--install", "-s", "/bin")
    run("sh", "-c", 'tar -C "$0" -c . | docker import - shell', root, on=HOST)
