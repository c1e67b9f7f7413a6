"""Unmodified programs, with librbd_specreds.so preloaded."""

import errno
import json
import os
import re
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

from lab.sandbox import PROJECT, attempt, run, wait_until
from support.disks import PATCHED, PATCHED_CHILD, STOCK_RBD, digest, exported, qemu_io


def python(image, env, body):
    """`body` has `pool`, `name`, and `shell()`, which runs a command without the patch."""
    prelude = f"""
        import os, rados, rbd, subprocess, pytest
        cluster = rados.Rados(conffile="")
        cluster.connect()
        pool, name = cluster.open_ioctx("rbd"), {image!r}
        def shell(command):
            return subprocess.check_output(command.format(name), shell=True, env={{**os.environ, "LD_PRELOAD": ""}}, text=True).strip()
    """
    run(sys.executable, "-", stdin=textwrap.dedent(prelude) + textwrap.dedent(body), env=env)


def fio(image, *options):
    return [
        "fio",
        "--name=job",
        "--ioengine=rbd",
        "--pool=rbd",
        f"--rbdname={image}",
        "--iodepth=16",
        "--size=8M",
        "--rw=randwrite",
        "--bs=16k",
        "--verify=crc32c",
        "--verify_state_save=0",
        *options,
    ]


def test_fio_lives_through_a_super_and_works_on_the_child(image):
    command = fio(image, "--time_based", "--runtime=600", "--verify_backlog=64")
    with subprocess.Popen(
        command, env={**os.environ, **PATCHED}, stdout=subprocess.PIPE, text=True
    ) as parent:
        wait_until("fio's writes", lambda: exported(image, 1 << 20).strip(b"\0"))
        run("rbd", "super", "--no-map", image)
        wait_until("the dirty bit", lambda: run("rbd", "collapse", image) == "dirty")
        run("rbd", "collapse", "--abort", image)
        assert parent.poll() is None
        parent.terminate()
        assert "err= 0" in parent.communicate()[0]

    before = digest(exported(image, 8 << 20))
    run("rbd", "super", "--no-map", image)
    run(*fio(image, "--randseed=7"), env=PATCHED_CHILD)
    assert digest(exported(image, 8 << 20)) == before
    run("rbd", "collapse", "--promote", image)
    assert digest(exported(image, 8 << 20)) != before
    run(*fio(image, "--randseed=7", "--verify_only"))


def test_qemu_sees_each_side(name, tmp_path):
    source, url = tmp_path / "source", f"rbd:rbd/{name}"
    source.write_bytes(os.urandom(1 << 20) + bytes(15 << 20))
    run("qemu-img", "convert", "-O", "raw", source, url, env=PATCHED)
    run("rbd", "super", "--no-map", name)
    qemu_io(
        name,
        PATCHED_CHILD,
        "write -P 7 9M 64k",
        "writev -P 8 10M 1k 3k",
        "readv -P 8 10M 2k 2k",
        "discard 0 64k",
    )
    run("qemu-img", "compare", "-f", "raw", "-F", "raw", source, url, env=PATCHED)
    assert run("rbd", "collapse", name) == "clean"
    # It skips what it believes to be holes, and the child's writes are in holes of the parent.
    run("qemu-img", "convert", "-f", "raw", "-O", "raw", url, tmp_path / "child", env=PATCHED_CHILD)
    child = (tmp_path / "child").read_bytes()
    assert (child[:65536], child[9 << 20]) == (bytes(65536), 7)
    run("rbd", "collapse", "--promote", name)
    assert digest(exported(name)) == digest(child)


@pytest.mark.parametrize("env", [PATCHED, PATCHED_CHILD], ids=["parent", "child"])
def test_qemu_nbd(image, tmp_path, env):
    socket = tmp_path / "nbd"

    def through_nbd(command):
        assert "failed" not in run(
            "qemu-io", "-f", "raw", "-c", command, f"nbd+unix:///?socket={socket}"
        )

    if env is PATCHED_CHILD:
        run("rbd", "super", "--no-map", image)
    command = ["qemu-nbd", "--persistent", "--format=raw", f"--socket={socket}", f"rbd:rbd/{image}"]
    with subprocess.Popen(command, env={**os.environ, **env}) as server:
        try:
            wait_until(
                "the socket",
                lambda: attempt("qemu-nbd", "--list", f"--socket={socket}").returncode == 0,
            )
            through_nbd("write -P 1 0 4k")
            run(
                "rbd",
                *(["super", "--no-map"] if env is PATCHED else ["collapse", "--promote"]),
                image,
            )
            through_nbd("write -P 2 4k 4k")
            through_nbd("read -P 1 0 4k")
        finally:
            server.terminate()
    assert exported(image, 8192) == b"\1" * 4096 + b"\2" * 4096


def test_python_on_the_parent(image):
    python(
        image,
        PATCHED,
        """
        with rbd.Image(pool, name) as image:
            image.write(b"one", 0)
            shell("rbd super --no-map {}")
            assert image.read(0, 3) == b"one"
            extents = []
            image.diff_iterate(0, image.size(), None, lambda *extent: extents.append(extent), whole_object=True)
            assert [extent[0] for extent in extents] == [0]
            assert shell("rbd collapse {}") == "clean"
            image.create_snap("first")
            assert shell("rbd collapse {}") == "dirty"
            shell("rbd collapse --abort {}")

            image.aio_write(b"two", 0, lambda completion: None).wait_for_complete_and_cb()
            image.set_snap("first")
            assert image.read(0, 3) == b"one"
            image.set_snap(None)
            image.resize(1 << 30)
            image.write(b"end", (1 << 30) - 3)
            assert image.read((1 << 30) - 3, 100) == b"end"
            with pytest.raises(rbd.ImageBusy):
                rbd.Image(pool, name)

            shell("rbd super --no-map {0} && rbd collapse --promote --no-progress {0}")
            with pytest.raises(rbd.ConnectionShutdown):
                image.write(b"bad", 0)
            with pytest.raises(rbd.ConnectionShutdown):
                image.resize(0)
    """,
    )
    assert exported(image, 3) == b"two"


@pytest.mark.parametrize("env", [PATCHED, PATCHED_CHILD], ids=["parent", "child"])
def test_a_write_lands_after_the_thick_zeroes_before_it(image, env):
    if env is PATCHED_CHILD:
        run("rbd", "super", "--no-map", image)
    python(
        image,
        env,
        """
        with rbd.Image(pool, name) as image:
            image.write(b"old", 11 << 20)
            thick = rbd.RBD_WRITE_ZEROES_FLAG_THICK_PROVISION
            requests = [
                image.aio_write_zeroes(0, 12 << 20, lambda completion: None, thick),
                image.aio_write(b"later", 9 << 20, lambda completion: None),
            ]
            for request in requests:
                request.wait_for_complete_and_cb()
            assert image.read(9 << 20, 5) == b"later"
            assert image.read(11 << 20, 3) == bytes(3)
    """,
    )


def test_python_on_the_child(image):
    run("rbd", "super", "--no-map", image)
    python(
        image,
        PATCHED_CHILD,
        """
        with rbd.Image(pool, name) as image:
            image.write(b"child", 0)
            image.write_zeroes(1, 2)
            assert image.read(0, 5) == b"c\\0\\0ld"
            with pytest.raises(rbd.OperationNotSupported):
                image.copy(pool, name + "-copy")
            with pytest.raises(rbd.ReadOnlyImage):
                image.resize(0)
        opened = []
        rbd.RBD().aio_open_image(lambda completion, image: opened.append(image), pool, name,
                                 read_only=True).wait_for_complete_and_cb()
        assert opened[0].read(0, 1) == b"c"
        with pytest.raises(rbd.ReadOnlyImage):
            opened[0].write(b"x", 0)
        opened[0].close()
    """,
    )
    assert exported(image, 5) == bytes(5)


def test_a_wrong_role_is_refused(image):
    result = attempt(
        "qemu-io",
        "-f",
        "raw",
        "-c",
        "write 0 1k",
        f"rbd:rbd/{image}",
        env={**PATCHED, "SPECREDS_ROLE": "chlid"},
    )
    assert result.returncode != 0 and "'chlid' is neither" in result.stderr


def test_a_function_of_a_later_librbd_does_not_go_unnoticed(image, tmp_path):
    def library(name, source, *more):
        link = ("-shared", "-fPIC", f"-Wl,--no-as-needed,-soname,{name}", "-o", tmp_path / name)
        run("cc", *link, "-xc", "-", "-xnone", *more, stdin=source)
        return tmp_path / name

    def write_with(**more):
        command = ("qemu-io", "-f", "raw", "-c", "write 0 1k", f"rbd:rbd/{image}")
        return attempt(*command, env={**PATCHED, **more})

    usual = write_with()
    assert usual.returncode == 0 and "does not know" not in usual.stderr
    # The installed library gets another name, behind one that has a new function.
    installed = Path(run("cc", "-print-file-name=librbd.so.1")).read_bytes()
    (tmp_path / "libold.so.1").write_bytes(installed.replace(b"librbd.so.1\0", b"libold.so.1\0"))
    later = library("librbd.so.1", "void rbd_write9() {}", tmp_path / "libold.so.1")
    caller = library("caller.so", "void rbd_write9(); void* kept = rbd_write9;", later)
    with_later = {"LD_LIBRARY_PATH": f"{tmp_path}:{os.environ['LD_LIBRARY_PATH']}"}
    with_caller = {**with_later, "LD_PRELOAD": f"{PATCHED['LD_PRELOAD']} {caller}"}

    warned = write_with(**with_later)
    assert warned.returncode == 0 and "librbd has rbd_write9, which" in warned.stderr
    refused = write_with(**with_caller)
    assert refused.returncode != 0 and "can call rbd_write9, which" in refused.stderr
    allowed = write_with(**with_caller, SPECREDS_HARMLESS_FUNCTIONS="rbd_write9")
    assert allowed.returncode == 0 and "does not know" not in allowed.stderr


def documented(heading):
    """The names in one row of the manual's table, as patterns."""
    row = next(
        line
        for line in (PROJECT / "docs/library.md").read_text().splitlines()
        if line.startswith(f"| {heading} ")
    )
    return re.compile(
        "|".join(name.replace("*", ".*") for name in re.findall(r"`(rbd_[\w*]+)`", row))
    )


@pytest.mark.parametrize("role", ["parent", "child"])
def test_every_entry_point_works_or_gives_its_documented_error(name, tmp_path, role):
    content = tmp_path / "content"
    content.write_bytes(os.urandom(8 << 20))
    run(STOCK_RBD, "import", content, name)
    run("rbd", "snap", "create", f"{name}@kept")
    if role == "child":
        run("rbd", "super", "--no-map", name)
    walker = Path(__file__).with_name("walk_header.py")
    patched = json.loads(run(sys.executable, walker, name, env={**PATCHED, "SPECREDS_ROLE": role}))
    assert len(patched) > 130
    # The made-up arguments name things that do not exist, and give sizes of zero.
    ordinary = {errno.ENOENT, errno.EINVAL, errno.ERANGE}
    for function, result in patched.items():
        if documented("I/O").fullmatch(function):
            assert result >= 0, function
        elif documented("Refused").fullmatch(function):
            assert result == -errno.EOPNOTSUPP, function
        elif role == "child" and documented("Changes").fullmatch(function):
            assert result == -errno.EROFS, function
        elif role == "child" and documented("Direct reads").fullmatch(function):
            assert result == -errno.EOPNOTSUPP, function
        else:
            assert result >= 0 or -result in ordinary | (
                {errno.EROFS} if role == "child" else set()
            ), function

    if role == "child":
        assert run("rbd", "collapse", name) == "clean"
        assert digest(exported(name)) == digest(content.read_bytes())
    else:
        assert exported(name, 512) == bytes(512)
