"""A Route of the product, a real HAProxy and plain sockets for its servers, all on loopback."""

import array
import json
import re
import socket
import struct
import subprocess

from lab.sandbox import BUILD, PROJECT, wait_until

PATIENCE = 60
SAMPLE = re.findall(r"```haproxy\n(.*?)```", (PROJECT / "docs/routes.md").read_text(), re.S)[0]
#: What the manual's first sample came to, with the defaults that it needed.
EARLIER = """
global
  stats socket 192.0.2.2:9999 level admin
defaults
  mode tcp
  timeout connect 5s
  timeout client 1h
  timeout server 1h
listen db
  bind :5432
  server primary 127.0.0.1:1 disabled
"""


class Refused(Exception):
    pass


class Route:
    def __init__(self, prefix=(), env=None):
        self.process = subprocess.Popen(
            [*prefix, BUILD / "test/drive_route"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            env=env,
        )

    def call(self, call, server=None, **fields):
        if server:
            fields.update(address="127.0.0.1", port=server.port)
        print(json.dumps({"call": call, **fields}), file=self.process.stdin, flush=True)
        answer = json.loads(self.process.stdout.readline())
        if "error" in answer:
            raise Refused(answer["error"])
        return answer["result"]

    def close(self):
        self.process.communicate(timeout=PATIENCE)


class Server:
    """It does only what the test does with its sockets, so it is frozen until then."""

    def __init__(self):
        self.listener = socket.create_server(("127.0.0.1", 0))
        self.listener.settimeout(PATIENCE)
        self.port = self.listener.getsockname()[1]

    def accept(self):
        session = self.listener.accept()[0]
        session.settimeout(PATIENCE)
        return session

    def ignore(self, address):
        """The kernel drops the packets that come from there."""
        attach_filter, load, jump_if_equal, accept_bytes = 26, 0x20, 0x15, 0x06
        source_in_ip_header = 0xFFF0000C
        steps = [
            (load, 0, 0, source_in_ip_header),
            (jump_if_equal, 0, 1, int.from_bytes(socket.inet_aton(address), "big")),
            (accept_bytes, 0, 0, 0),
            (accept_bytes, 0, 0, 0xFFFF),
        ]
        code = array.array("B", b"".join(struct.pack("HBBI", *step) for step in steps))
        program = struct.pack("HP", len(steps), code.buffer_info()[0])
        self.listener.setsockopt(socket.SOL_SOCKET, attach_filter, program)

    def go_silent(self):
        """With its queue full, the kernel drops new connections' packets, as a dead host does."""
        self.listener.listen(0)
        self.filler = socket.create_connection(("127.0.0.1", self.port))

    def come_back(self):
        self.listener.listen(128)
        self.accept().close()


class Haproxy:
    def __init__(self, directory, text):
        directory.mkdir()
        self.socket = str(directory / "admin")
        with socket.create_server(("127.0.0.1", 0)) as free:
            self.port = free.getsockname()[1]
        self.config = directory / "haproxy.cfg"
        self.config.write_text(
            text.replace("192.0.2.2:9999", self.socket).replace(":5432", f"127.0.0.1:{self.port}")
        )
        self.start()

    def start(self):
        self.process = subprocess.Popen(["haproxy", "-db", "-q", "-n", "400", "-f", self.config])

        def answers():
            assert self.process.poll() is None, "HAProxy refuses its file"
            try:
                return self.ask("show version")
            except OSError:
                return None

        wait_until("HAProxy", answers)

    def stop(self):
        self.process.kill()
        self.process.wait()

    def ask(self, command):
        with socket.socket(socket.AF_UNIX) as admin:
            admin.settimeout(PATIENCE)
            admin.connect(self.socket)
            admin.sendall(command.encode() + b"\n")
            return admin.makefile().read()

    def sessions(self):
        return self.ask("show sess").count(" srv=primary ")

    def clients(self):
        return self.ask("show sess").count(" fe=db ")

    def servers(self):
        return [
            line.split()[3] for line in self.ask("show servers state db").strip().split("\n")[2:]
        ]

    def connect(self):
        return socket.create_connection(("127.0.0.1", self.port), PATIENCE)

    def request(self, server):
        """Both ends of a new session, in which the server has read a request."""
        client = self.connect()
        client.sendall(b"ask")
        session = server.accept()
        assert session.recv(3) == b"ask"
        return client, session

    def leads_to(self, server):
        client, session = self.request(server)
        with client, session:
            session.sendall(b"reply")
            return client.recv(5) == b"reply"
