"""The contenders that start the service's container on a plain copy of its crashed disk."""

import time
from contextlib import contextmanager, suppress
from typing import Iterator

import rados
import rbd

from .. import engine, sandbox
from ..clients import first_write
from ..link import distant_ceph
from ..sandbox import ADDRESS, Json, run

NAME = "copy"


class CrashedDisk:
    """A snapshot of a running service's disk, which is what a power cut would have left."""

    def __init__(self, service: Json, ceph_ms: int) -> None:
        self._ceph_ms = ceph_ms
        self._snapshot = f"{service['name']}@crashed"
        self._definition = engine.definition_of(service)
        run("rbd", "snap", "create", "--no-progress", self._snapshot)

    def remove(self) -> None:
        run("rbd", "snap", "rm", "--no-progress", self._snapshot)

    @contextmanager
    def _copy(self) -> Iterator[None]:
        run("rbd", "cp", "--no-progress", "--sparse-size=4M", self._snapshot, NAME)
        sandbox.drop_osd_caches()
        with distant_ceph(self._ceph_ms):
            yield
        run("rbd", "rm", "--no-progress", NAME)

    def _serve_from_volume(self, host: str) -> float:
        """Returns when a client's first write was acknowledged."""
        engine.call(host, "POST", "/volumes/create", {"Name": NAME, "Driver": "specreds"})
        mount = {"Type": "volume", "Source": NAME, "VolumeOptions": {"NoCopy": True}}
        engine.start(host, NAME, self._definition, mount)
        served = first_write(ADDRESS[host])
        engine.remove(host, NAME)
        engine.call(host, "DELETE", f"/volumes/{NAME}")
        return served

    def oracle_on_our_device(self, host: str) -> float:
        with self._copy():
            began = time.time()
            return self._serve_from_volume(host) - began

    def oracle_on_rbd_fuse(self, host: str) -> float:
        # Its cache is off, as it must be for a write to be durable when it is acknowledged.
        attach = """date +%s.%N && mkdir -p /run/fuse /run/copy &&
            CEPH_ARGS=--rbd-cache=false rbd-fuse -p rbd -r "$0" /run/fuse >/dev/null 2>&1 &&
            mount "$(losetup --find --show --direct-io=on "/run/fuse/$0")" /run/copy"""
        detach = """umount --detach-loop /run/copy &&
            for _ in $(seq 200); do umount /run/fuse && exit; sleep 0.1; done; false"""
        with self._copy():
            began = float(run("sh", "-c", attach, NAME, on=host))
            engine.start(host, NAME, self._definition, {"Type": "bind", "Source": "/run/copy"})
            served = first_write(ADDRESS[host])
            engine.remove(host, NAME)
            run("sh", "-c", detach, on=host)
            sandbox.wait_until("rbd-fuse to end", lambda: not sandbox.pids(host, "^rbd-fuse"))
        return served - began

    def restart_after(self, timeout: float, host: str) -> float:
        """Waits, fences the client that has the lock, breaks the lock, and starts."""
        with (
            self._copy(),
            rados.Rados(conffile="") as silent,
            rados.Rados(conffile="") as cluster,
            cluster.open_ioctx("rbd") as pool,
        ):
            holder = rbd.Image(silent.open_ioctx("rbd"), NAME)
            try:
                holder.lock_acquire(rbd.RBD_LOCK_MODE_EXCLUSIVE)
                began = time.time()
                time.sleep(timeout)  # This is the contender's policy.
                with rbd.Image(pool, NAME) as image:
                    [owner] = image.lock_get_owners()
                    image.lock_break(owner["mode"], owner["owner"])  # It blocklists first.
                served = self._serve_from_volume(host)
            finally:  # An image that outlives its connection hangs Python's exit.
                with suppress(rbd.Error):
                    holder.close()
        return served - began
