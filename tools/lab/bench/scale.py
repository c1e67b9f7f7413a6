"""What one monitor costs, by the number of services that it probes every 250 ms over TCP.

Ceph, the images and HAProxy are real. The containers are listening sockets, behind a stand-in for
the Docker Engine.
"""

import argparse
import json
import os
import resource
import select
import socket
import socketserver
import struct
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler
from pathlib import Path
from urllib.parse import urlsplit

import rados
import rbd

from .. import sandbox
from ..sandbox import STATE, run

HOSTS = 10
FIRST_PORT = 21000
#: A tracker record that has a parent, as the volume driver would have left it.
RECORD = struct.pack("<BQQQI1sBBBIIQQ", 1, 0, 0, 1, 1, b"-", 1, 0, 0, 0, 0, 0, 0)


def serve_engine(path: Path, refused: set[str]) -> None:
    """Adds to `refused` why it could not answer a request."""
    running: list[str] = []

    class Engine(BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"

        def do_GET(self) -> None:
            body = json.loads(self.rfile.read(int(self.headers.get("Content-Length", 0))) or "{}")
            *_, name, verb = urlsplit(self.path).path.split("/")
            running.extend([name] if verb == "start" else [])
            reply: object = {"ApiVersion": "1.41", "Options": body.get("DriverOpts")}
            if (name, verb) == ("containers", "json"):
                # Padded to the size of Docker's own answer.
                reply = [
                    {"Names": [f"/{one}"], "State": "running", "Rest": "x" * 1500}
                    for one in running
                ]
            elif verb == "specreds.status":
                reply = {"Status": {"volumes": {one: {"phase": "parent"} for one in running}}}
            text = json.dumps(reply).encode()
            self.wfile.write(b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n%s" % (len(text), text))

        do_POST = do_DELETE = do_GET

        def log_error(self, text: str, *arguments: object) -> None:
            refused.add(text % arguments)

    class Server(socketserver.ThreadingUnixStreamServer):
        request_queue_size = 1000
        daemon_threads = True

    threading.Thread(target=Server(str(path), Engine).serve_forever, daemon=True).start()


def check_engines(refused: set[str]) -> None:
    """A monitor whose engines fail does other work than a healthy one."""
    if refused:
        raise SystemExit(f"a stand-in engine refused the monitor: {'; '.join(sorted(refused))}")


def accept_probes(count: int) -> None:
    listeners = [socket.create_server(("", FIRST_PORT + n)) for n in range(count)]
    by_descriptor = {listener.fileno(): listener for listener in listeners}
    poll = select.epoll()
    for descriptor in by_descriptor:
        poll.register(descriptor, select.EPOLLIN)
    while True:
        time.sleep(0.05)  # The kernel has answered already; this only empties the queues.
        for descriptor, _ in poll.poll(maxevents=len(listeners)):
            by_descriptor[descriptor].accept()[0].close()


def write_config(count: int, refused: set[str]) -> Path:
    text = f'[ceph]\nuser = "specreds"\ngroup = "scale{count}"\n'
    for host in range(HOSTS):
        engine = STATE / f"engine-{count}-{host}"
        serve_engine(engine, refused)
        text += f'[[host]]\nname = "h{host}"\naddress = "127.0.0.{host + 1}"\ndocker = "{engine}"\n'
    for n in range(count):
        text += f"""[[service]]
            name = "s{n}"
            disk = "rbd/s{n}"
            container = {{ image = "none", mount = "/data", port = {FIRST_PORT + n} }}
            probe = {{ kind = "tcp", interval = "250ms" }}
            route = {{ kind = "haproxy", sockets = ["{STATE}/haproxy.sock"], backend = "s{n}" }}
        """
    (STATE / "scale.toml").write_text(text)
    return STATE / "scale.toml"


def measure(count: int, duration: float) -> None:
    refused: set[str] = set()
    config = write_config(count, refused)
    with subprocess.Popen(
        ["specreds", "monitor", "--config", config], stderr=subprocess.DEVNULL
    ) as monitor:

        def sample() -> tuple[float, float, float, float]:
            metrics = run("curl", "--silent", "127.0.0.1:9787/metrics").splitlines()
            probes, misses = (
                sum(float(line.split()[1]) for line in metrics if line.startswith(name))
                for name in ("specreds_probes_total", "specreds_missed_probes_total")
            )
            ticks = sum(map(int, Path(f"/proc/{monitor.pid}/stat").read_text().split()[13:15]))
            return time.monotonic(), ticks / os.sysconf("SC_CLK_TCK"), probes, misses

        def all_healthy() -> bool:
            time.sleep(1)
            check_engines(refused)
            return all(
                one["state"] == "healthy" for one in sandbox.status("--config", config)["services"]
            )

        try:
            sandbox.wait_until("every service", all_healthy, 180)
            before = sample()
            time.sleep(duration)
            seconds, cpu, probes, misses = (b - a for a, b in zip(before, sample()))
            memory = dict(
                line.split()[:2]
                for line in Path(f"/proc/{monitor.pid}/status").read_text().splitlines()
                if line.startswith("Vm")
            )
        finally:
            monitor.terminate()
    check_engines(refused)
    if not probes:
        raise SystemExit("the monitor made no probe")
    resident, peak = (int(memory[key]) / 1024 for key in ("VmRSS:", "VmHWM:"))
    print(
        f"{count:8} {probes / seconds:9.0f} {misses:7.0f}",
        f"{cpu / seconds:6.2f} {resident:5.0f} {peak:9.0f}",
    )


def main() -> None:
    parser = argparse.ArgumentParser(prog="tools/bench-monitor", description=__doc__)
    parser.add_argument("--services", type=int, nargs="+", default=[100, 300, 1000], metavar="N")
    parser.add_argument("--seconds", type=float, default=10, help="how long each is measured")
    options = parser.parse_args()
    most = max(options.services)
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    with rados.Rados(conffile="") as cluster, cluster.open_ioctx("rbd") as pool:

        def create(n: int) -> None:
            rbd.RBD().create(pool, f"s{n}", 1 << 20, features=rbd.RBD_FEATURE_EXCLUSIVE_LOCK)
            image_id = pool.read(f"rbd_id.s{n}")[4:].decode()
            pool.set_xattr(f"rbd_header.{image_id}", "specreds.tracker", RECORD)

        with ThreadPoolExecutor(16) as threads:
            list(threads.map(create, range(most)))
    backends = "".join(f"backend s{n}\n server primary 127.0.0.1:1 disabled\n" for n in range(most))
    (STATE / "haproxy.cfg").write_text(
        f"global\n maxconn 100\n stats socket {STATE}/haproxy.sock level admin\n"
        f" stats maxconn 1000\n{backends}"
    )
    sandbox.spawn("control", "haproxy", "haproxy", "-db", "-q", "-f", STATE / "haproxy.cfg")
    threading.Thread(target=accept_probes, args=(most,), daemon=True).start()
    print("SERVICES  PROBES/s  MISSED  CORES   MiB  PEAK MiB")
    for count in sorted(set(options.services)):
        measure(count, options.seconds)


if __name__ == "__main__":
    main()
