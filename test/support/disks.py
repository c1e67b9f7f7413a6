"""Looking at images and devices from the outside."""

import hashlib
import json
import os
import subprocess

from lab.sandbox import BUILD, attempt, overlays, pids, run

STOCK_RBD = "/usr/bin/rbd"
PATCHED = {"LD_PRELOAD": str(BUILD / "lib/librbd_specreds.so")}
PATCHED_CHILD = {**PATCHED, "SPECREDS_ROLE": "child"}
#: See support/faults.cc.
FAULTS = {"LD_PRELOAD": str(BUILD / "test/libfaults.so")}


def info(image):
    return json.loads(run(STOCK_RBD, "info", "--format=json", image))


def overlays_of(image):
    marker = f".{info(image)['id']}."
    return [name for name in overlays() if marker in name]


def exported(image, length=None):
    with subprocess.Popen(
        [STOCK_RBD, "export", "--no-progress", image, "-"], stdout=subprocess.PIPE
    ) as export:
        data = export.stdout.read(length)
        export.kill()
    return data


def digest(data):
    return hashlib.sha256(data).hexdigest()


def write_device(device, data, offset=0):
    descriptor = os.open(device, os.O_WRONLY | os.O_SYNC)
    try:
        os.pwrite(descriptor, data, offset)
    finally:
        os.close(descriptor)


def read_device(device, length):
    return subprocess.check_output(
        ["dd", f"if={device}", f"bs={length}", "count=1", "iflag=direct", "status=none"]
    )


def qemu_io(image, env, *commands):
    arguments = [word for command in commands for word in ("-c", command)]
    result = attempt("qemu-io", "-f", "raw", *arguments, f"rbd:rbd/{image}", env=env)
    assert result.returncode == 0 and "failed" not in result.stdout, result


def server_of(device, node="control"):
    with open(f"/sys/block/{os.path.basename(device)}/loop/backing_file") as file:
        [pid] = pids(node, "serve-device " + file.read().strip().split("-")[-1])
    return pid
