"""Kills a command before each of its durable steps in turn. The same command then finishes the job.

Every crash point has an image of its own, so that all the dead clients' watches expire together.
"""

import errno
import itertools
import signal
from concurrent.futures import ThreadPoolExecutor

import rados
import rbd

from lab.sandbox import attempt, overlays, run
from support.disks import FAULTS, PATCHED, PATCHED_CHILD, qemu_io

OBJECT = 65536
OLD = b"\x01" * 2 * OBJECT
NEW = b"\x01" * 512 + b"\x02" * OBJECT + b"\0" * 512 + b"\x01" * (OBJECT - 1024)


def crash_everywhere(pool, name, prepare, *command):
    """Returns the images, of which all but the last were left by a crash."""
    images = []
    for step in itertools.count(1):
        images.append(f"{name}-{step}")
        rbd.RBD().create(pool, images[-1], len(OLD), order=16)
        with rbd.Image(pool, images[-1]) as image:
            image.write(OLD, 0)
        prepare(images[-1])
        result = attempt(
            "rbd", *command, images[-1], env={**FAULTS, "FAULT_KILL_AT_STEP": str(step)}
        )
        if result.returncode != -signal.SIGKILL:
            assert result.returncode == 0, result
            return images


def write_child(image):
    qemu_io(image, PATCHED_CHILD, f"write -P 2 512 {OBJECT}", f"write -z -u {512 + OBJECT} 512")


def speculate(image):
    run("rbd", "super", "--no-map", image)
    write_child(image)


def leave_a_dead_parent(image):
    attempt(
        "qemu-io",
        "-f",
        "raw",
        "-c",
        "write -P 1 0 512",
        "-c",
        "sigraise 9",
        f"rbd:rbd/{image}",
        env=PATCHED,
    )


def again(image, *command):
    result = attempt("rbd", *command, image)
    assert result.returncode in (0, errno.ENOENT), result  # ENOENT: nothing was left to do.


def finish_super(image):
    assert attempt("rbd", "super", "--no-map", image).returncode == 0
    write_child(image)
    run("rbd", "collapse", "--promote", image)


def test_every_crash_point(name):
    with rados.Rados(conffile="") as cluster, cluster.open_ioctx("rbd") as pool:
        folds = crash_everywhere(pool, name + "fold", speculate, "collapse", "--promote")
        discards = crash_everywhere(pool, name + "discard", speculate, "collapse", "--abort")
        supers = crash_everywhere(pool, name + "super", leave_a_dead_parent, "super", "--no-map")
        assert (
            len(folds) > 8 and len(discards) > 4 and len(supers) > 3
        ), "the crashes did not happen"

        with ThreadPoolExecutor(len(folds)) as threads:
            finishing = [threads.submit(again, image, "collapse", "--promote") for image in folds]
            for image in discards:
                again(image, "collapse", "--abort")
            for image in supers[:-1]:
                finish_super(image)
            for future in finishing:
                future.result()

        left = " ".join(overlays())
        for names, expected in ((folds, NEW), (discards, OLD), (supers[:-1], NEW)):
            for crashed in names:
                with rbd.Image(pool, crashed, read_only=True) as image:
                    assert image.read(0, len(OLD)) == expected, crashed
                    assert f".{image.id()}." not in left, crashed
                    assert (image.op_features(), image.features()) == (0, 61), crashed
                    assert image.flags() == 0, "the object map is invalid"
