"""How copies and bulk writes use the link between the sites. See docs/benchmarks.md."""

import argparse
import itertools
import os
import shutil
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Callable, Iterator, NamedTuple

from .. import sandbox, sites
from ..clients import Client
from ..link import Meter, thin_link
from ..sandbox import ADDRESS, PROJECT, STATE, Failure, Json, file_writer, run, wait_until
from ..services import Services
from . import report
from .modes import milliseconds, rows, take_turns

MIB = 1 << 20
BULK_MIB = 200
BULK_LINK_MEGABITS = 16
#: So that the interruption lands where it is meant to.
RESUME_LINK_MEGABITS = 200
STREAMS = 8
STREAM_PORT = 5201
_numbers = itertools.count()


class Scale(NamedTuple):
    copy_mib: int
    clone_mib: int
    sequential_mib: int
    link_seconds: int
    bulk_seconds: int


FULL, SHORT = Scale(2048, 512, 768, 10, 40), Scale(256, 192, 192, 3, 12)


def noise(mib: int) -> Path:
    """A file that cannot be compressed."""
    path = STATE / "control" / f"noise{mib}"
    if not path.exists():
        with path.open("wb") as file:
            for _ in range(mib):
                file.write(os.urandom(MIB))
    return path


def import_full_disk(mib: int) -> str:
    """An empty file system, laid over noise so that the whole disk has to be copied."""
    name, path = f"disk{next(_numbers)}", STATE / "control" / "disk"
    run("cp", noise(mib), path)
    extended = "nodiscard,lazy_journal_init=1,lazy_itable_init=0,root_owner=999:999"
    run("mkfs.ext4", "-qF", "-b4096", "-N1024", "-Jsize=4", "-E", extended, path)
    run("rbd", "import", "--no-progress", path, name, timeout=900)
    path.unlink()
    return name


def primary_of(name: str) -> str:
    return str(sandbox.service(name)["primary"] or "")


def wait_for_copy(name: str) -> None:
    def ended() -> bool:
        time.sleep(0.25)  # The status costs processor time, which the copy needs.
        replication = sandbox.service(name)["replication"]
        return bool(replication and replication["state"] == "protected")

    wait_until(f"the copy of {name}", ended, 900)


def link_rate(seconds: int) -> float:
    """In MiB/s, of parallel TCP streams that have had two seconds to gather speed."""
    sink = (
        "import socket, threading\n"
        "def drain(peer):\n"
        "    room = bytearray(1 << 20)\n"
        "    while peer.recv_into(room): pass\n"
        f"server = socket.create_server(('', {STREAM_PORT}))\n"
        "server.settimeout(30)\n"
        "print(flush=True)\n"
        f"for _ in range({STREAMS}):\n"
        "    threading.Thread(target=drain, args=server.accept()[:1]).start()"
    )
    source = (
        "import os, socket, threading, time\n"
        f"data, end = os.urandom(1 << 18), time.monotonic() + {seconds + 3}\n"
        f"sink = '{ADDRESS['storage2']}', {STREAM_PORT}\n"
        "def fill():\n"
        "    with socket.create_connection(sink, 30) as peer:\n"
        "        while time.monotonic() < end: peer.sendall(data)\n"
        f"for _ in range({STREAMS}): threading.Thread(target=fill).start()\n"
        "print(flush=True)"
    )

    def start(node: str, script: str) -> "subprocess.Popen[bytes]":
        enter = [str(PROJECT / "tools/sandbox"), "exec", "--on", node, "--"]
        process = subprocess.Popen([*enter, sys.executable, "-c", script], stdout=subprocess.PIPE)
        if not process.stdout or not process.stdout.readline():
            raise Failure(f"the streams did not start on {node}")
        return process

    with start("storage2", sink), start("host1", source):
        time.sleep(2)
        meter, began = Meter(), time.monotonic()
        time.sleep(seconds)
        return meter.read().payload_bytes / MIB / (time.monotonic() - began)


def first_copy(scale: Scale, rounds: int) -> list[Json]:
    stock, bare, ours, slower = "export | import", "the link", "specreds", "the slower of those"
    source = import_full_disk(scale.copy_mib)

    def rate(contender: str) -> float:
        if contender == bare:
            return link_rate(scale.link_seconds)
        name = f"copy{next(_numbers)}"
        if contender == stock:
            script = (
                f"rbd export --no-progress {source} - |"
                f" rbd --conf {STATE / 'ceph2.conf'} import --no-progress - {name}"
            )
            command = ("bash", "-o", "pipefail", "-c", script)
            taken = milliseconds(lambda: run(*command, on="host1", timeout=900))
            run("rbd", "rm", "--no-progress", name, on="storage2")
            return scale.copy_mib * 1000 / taken
        run("rbd", "cp", "--no-progress", source, name, timeout=900)
        with Services() as services:
            services.add(name, "sqlite", "remote-pipelined", size=None)
            services.start(settle=False)
            return scale.copy_mib * 1000 / milliseconds(lambda: wait_for_copy(name))

    samples = take_turns((bare, stock, ours), rounds, rate)
    samples[slower] = [min(pair) for pair in zip(samples[bare], samples[stock])]
    ordered = {key: samples[key] for key in (bare, stock, slower, ours)}
    return rows("first copy", f"{scale.copy_mib} MiB", "MiB/s", ordered, slower)


def resume(scale: Scale, rounds: int) -> list[Json]:
    snapshot = f"{import_full_disk(scale.clone_mib)}@base"
    run("rbd", "snap", "create", "--no-progress", snapshot)
    run("rbd", "snap", "protect", snapshot)
    disk_bytes = scale.clone_mib * MIB

    def percent_sent_afterwards(_: str) -> float:
        name = f"clone{next(_numbers)}"
        run("rbd", "clone", snapshot, name)
        with Services() as services, thin_link(RESUME_LINK_MEGABITS):
            services.add(name, "sqlite", "remote-pipelined", None, {'"60s"': '"3s"'}, size=None)
            before = Meter()
            services.start(settle=False)
            host = wait_until("a primary", lambda: primary_of(name))
            wait_until("90%", lambda: before.read().payload_bytes >= 0.9 * disk_bytes, 900)
            with sandbox.unplugged(host):
                if before.read().payload_bytes > 0.93 * disk_bytes:
                    raise Failure("the interruption came too late")
                afterwards = Meter()
                wait_until("a new primary", lambda: primary_of(name) not in ("", host))
                wait_for_copy(name)
                sent = afterwards.read().wire_bytes
        sites.settle()
        return 100 * sent / disk_bytes

    samples = take_turns(("specreds",), rounds, percent_sent_afterwards)
    return rows("sent after 90%", f"a clone of {scale.clone_mib} MiB", "%", samples, "specreds")


@contextmanager
def one_service(example: str) -> Iterator[tuple[Services, str]]:
    name = f"bulk{next(_numbers)}"
    with Services() as services:
        services.add(name, example, "remote-pipelined", size="2G")
        services.start()
        yield services, name


def longest_waits(
    bulk: Callable[[], object], connector: Callable[[], Client], seconds: int
) -> dict[str, float]:
    """In seconds. A request that is still waiting at the end is answered over the full link."""
    reader, writer = connector(), connector()
    writer.create_table()
    writer.put("small", 0)
    reader.get("small")

    def longest(request: Callable[[], object]) -> float:
        waits = []
        while time.monotonic() < end and not written.done():
            waits.append(milliseconds(request) / 1000)
            time.sleep(0.1)
        return max(waits, default=0)

    with ThreadPoolExecutor() as threads:
        with thin_link(BULK_LINK_MEGABITS):
            meter, end = Meter(), time.monotonic() + seconds
            written = threads.submit(bulk)
            waits = {
                "a read": threads.submit(longest, lambda: reader.get("small")),
                "a small write": threads.submit(longest, lambda: writer.put("small", 1)),
            }
            time.sleep(seconds)
            used = meter.read().wire_bytes * 8 / 1e6 / seconds / BULK_LINK_MEGABITS
        written.result()
        return {**{kind: wait.result() for kind, wait in waits.items()}, "link": 100 * used}


def wait_rows(case: str, turns: list[dict[str, float]]) -> list[Json]:
    def row(measure: str, contender: str, unit: str, key: str) -> Json:
        return report.result(measure, case, contender, unit, [turn[key] for turn in turns])

    waits = [row("longest wait", kind, "s", kind) for kind in ("a read", "a small write")]
    return [*waits, row("use of the link", "meanwhile", "%", "link")]


def bulk_file(scale: Scale, rounds: int) -> list[Json]:
    def turn() -> dict[str, float]:
        with one_service("sqlite") as (services, name):
            bulk = file_writer(name, noise(BULK_MIB))
            return longest_waits(bulk, lambda: services.sqlite(name), scale.bulk_seconds)

    return wait_rows("a file beside SQLite", [turn() for _ in range(rounds)])


def bulk_rows(scale: Scale, rounds: int) -> list[Json]:
    def turn() -> dict[str, float]:
        with one_service("postgres") as (services, name):
            client, data = services.postgres(name), STATE / "control" / "rows"
            client.query("CREATE TABLE bulk (data bytea)")
            with noise(BULK_MIB).open("rb") as source, data.open("w") as lines:
                while row := source.read(1024):
                    lines.write(f"\\\\x{row.hex()}\n")

            def bulk() -> None:
                with data.open() as lines:
                    client.connection.cursor().copy_expert("COPY bulk FROM STDIN", lines, MIB)

            return longest_waits(bulk, lambda: services.postgres(name), scale.bulk_seconds)

    return wait_rows("a COPY in PostgreSQL", [turn() for _ in range(rounds)])


def sequential(scale: Scale, rounds: int) -> list[Json]:
    modes = ("local", "local-pipelined", "remote-pipelined")
    with Services() as services:
        for mode in modes:
            services.add(f"fill-{mode}", "sqlite", mode)
        services.start()

        def rate(mode: str) -> float:
            write = file_writer(f"fill-{mode}", noise(scale.sequential_mib))
            client = services.sqlite(f"fill-{mode}")
            # An fsync runs ahead of a pipelined disk. The reply that follows it does not.
            taken = milliseconds(write) + milliseconds(lambda: client.put("written", 1))
            time.sleep(3)  # So that the rest of its log is not applied in the next one's turn.
            return scale.sequential_mib * 1000 / taken

        samples = take_turns(modes, rounds, rate)
    return rows("sequential writes", f"{scale.sequential_mib} MiB", "MiB/s", samples, "local")


PARTS = {
    "copy": first_copy,
    "resume": resume,
    "bulk-file": bulk_file,
    "bulk-rows": bulk_rows,
    "sequential": sequential,
}

#: What a full round adds to the OSDs' sparse files, which never shrink.
GIB_A_ROUND = {"copy": 15, "resume": 2, "bulk-file": 2, "bulk-rows": 5, "sequential": 9}


def require_space(gib: float) -> None:
    free = shutil.disk_usage(STATE).free / (1 << 30)
    if free < gib:
        raise Failure(
            f"this needs about {gib:.0f} GiB in {STATE.parent}, which has {free:.0f};"
            " run fewer parts at a time with --only, or fewer --rounds"
        )


def main() -> None:
    parser = argparse.ArgumentParser(prog="tools/bench-sites", description=__doc__)
    parser.add_argument("--rounds", type=int, help="3, or 1 with --short")
    parser.add_argument("--short", action="store_true", help="less data, for a first impression")
    parser.add_argument(
        "--only", nargs="+", choices=PARTS, default=PARTS, metavar="PART", help=", ".join(PARTS)
    )
    parser.add_argument("--output", type=Path, help="a directory for the JSON")
    options = parser.parse_args()
    scale, rounds = (SHORT, 1) if options.short else (FULL, 3)
    rounds = options.rounds or rounds
    needed = sum(GIB_A_ROUND[part] for part in options.only) * rounds
    require_space(needed / 3 if options.short else needed)
    results: list[Json] = []
    try:
        for part in options.only:
            print(part, file=sys.stderr)
            results += PARTS[part](scale, rounds)
    finally:  # What took minutes to measure is not thrown away.
        report.show({"results": results, "plots": []}, "sites", options.output)


if __name__ == "__main__":
    try:
        main()
    except Failure as failure:
        sys.exit(f"bench-sites: {failure}")
