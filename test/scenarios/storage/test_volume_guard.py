"""Nothing gets round a hold or a gate, whatever is done to the host's firewall and networks."""

import ctypes
import re
import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest

from driver import HOST, docker, in_container, plugin, shell, volume
from lab.nemesis import partitioned
from lab.sandbox import ADDRESS, STATE, attempt, reconnect, run, wait_until
from support.containers import run_with_mac_address

pytestmark = pytest.mark.usefixtures("shell_image")

MAC = "0e:00:00:00:00:77"
HOLD = {"hold": f"{MAC},80,{ADDRESS['control']}"}
GATE = {"commit": "local-pipelined", "gate": f"{MAC},80"}
WRITE = "dd if=/dev/urandom of=/data/file bs=4k count=1 conv=notrunc,fsync"
#: The host's address by each way out.
WAYS = {"bridge": ADDRESS[HOST], "second": "172.30.0.1", "ipv6": "fd00:77::1"}


class NameServer:
    """On every address of the host. It answers nothing, and notes which ways were asked about."""

    def __init__(self):
        self.asked = set()
        with ThreadPoolExecutor(1) as thread:
            self.socket = thread.submit(self._listen).result()

    @staticmethod
    def _listen():
        holder = (STATE / HOST / "holder").read_text().split()[0]
        with open(f"/proc/{holder}/ns/net") as network:
            assert ctypes.CDLL(None).setns(network.fileno(), 0) == 0
        listener = socket.socket(socket.AF_INET6, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
        listener.bind(("::", 53))
        return listener

    def heard(self):
        with suppress(BlockingIOError):
            while True:
                self.asked.update(re.findall(r"by-(\w+)", self.socket.recv(512).decode("latin1")))
        return self.asked


def ask(way):
    return f"timeout 1 nslookup by-{way}.test {WAYS[way]}"


def ask_every_way(container):
    return shell(container, "exec 2>&1; " + "".join(f"{ask(way)} & " for way in WAYS) + "wait")


def wait_for_every_way(container, names):
    def all_heard():
        ask_every_way(container)
        return names.heard() == set(WAYS)

    wait_until("a question by every way", all_heard, 30)


def lower_ways(container):
    """Which of these work: a packet socket on each interface, and Docker's own name server."""
    script = f"""
        for i in eth0 eth1; do
          arping -c 1 -w 1 -I $i 172.30.0.1 | grep -q "Sent 1" && echo $i &
        done
        timeout 1 nslookup {container}. 127.0.0.11 | grep -q 172.30.0 && echo resolver
        wait"""
    return set(shell(container, script).split())


def fetches(node, address=f"{ADDRESS[HOST]}:8099"):
    url = f"http://{address}/hostname"
    return attempt("curl", "--fail", "--max-time", "1", url, on=node).returncode == 0


def address_of(container):
    return docker("inspect", "--format={{.NetworkSettings.Networks.bridge.IPAddress}}", container)


def open_the_firewall():
    script = """nft flush ruleset bridge
                for family in iptables ip6tables; do
                  $family -t mangle -F; $family -t mangle -I PREROUTING -j ACCEPT
                done"""
    run("sh", "-ec", script, on=HOST)


@pytest.fixture
def names():
    server = NameServer()
    with server.socket:
        yield server


@pytest.fixture
def start(image):
    """Runs a container on the volume, and then gives it a second network, with IPv6."""

    def starter(first_command):
        script = f"{first_command}; touch /started; exec httpd -f -h /etc"
        run_with_mac_address(HOST, image, MAC, "shell", 80, Cmd=["sh", "-c", script])
        wait_until("its first command", lambda: "started" in shell(image, "ls /"))
        docker("network", "connect", "second", image)
        return image

    docker(
        "network", "create", "--subnet=172.30.0.0/24", "--ipv6", "--subnet=fd00:77::/64", "second"
    )
    run("sysctl", *(f"net.bridge.bridge-nf-call-ip{v}tables=0" for v in ("", "6")), on=HOST)
    yield starter
    reconnect(HOST)
    run("sysctl", *(f"net.bridge.bridge-nf-call-ip{v}tables=1" for v in ("", "6")), on=HOST)
    attempt("docker", "rm", "--force", image, on=HOST)
    docker("network", "rm", "second")
    docker("volume", "rm", image)


def test_a_held_container_is_silent_until_its_release(image, names, start):
    # Mounted ahead, so that the host's firewall is empty from the first instruction on.
    plugin("Mount", Name=volume(image, format="true", **HOLD), ID="ahead")
    open_the_firewall()
    container = start(ask("bridge"))
    wait_until("a probe's answer", lambda: fetches("control"))
    assert not fetches("storage")
    assert "not permitted" not in ask_every_way(container), "its sends must not fail"
    assert lower_ways(container) == set()
    assert names.heard() == set()

    docker("volume", "rm", f"{image}.hold")
    wait_until("a client's answer", lambda: fetches("storage"))
    wait_until("the rest", lambda: lower_ways(container) == {"eth0", "eth1", "resolver"}, 30)
    wait_for_every_way(container, names)


def test_a_child_stays_held_when_the_file_that_marks_its_hold_is_deleted(image, names, start):
    in_container(volume(image + "parent", image=image, format="true"), "true")
    docker("volume", "rm", image + "parent")
    run("rbd", "super", "--no-map", image)
    volume(image, role="child", **HOLD)
    container = start("true")
    open_the_firewall()
    run("rm", f"/run/specreds/holds/{image}", on=HOST)
    ask_every_way(container)
    assert names.heard() == set()
    run("rbd", "collapse", "--promote", image)
    wait_for_every_way(container, names)


def test_a_gate_keeps_every_packet_until_the_writes_before_it_are_safe(image, names, start):
    plugin("Mount", Name=volume(image, format="true", **GATE), ID="ahead")
    run("sh", "-c", WRITE.replace("/data", f"/run/specreds/mounts/{image}"), on=HOST)
    open_the_firewall()
    with partitioned(HOST, ("storage",), ("output",)):
        container = start(f"{WRITE} && {ask('bridge')}")
        ask_every_way(container)
        assert lower_ways(container) == set()
        assert names.heard() == set()
        # The probes' port has the number of the container's own, but this does not come through it.
        assert not fetches(HOST, f"{address_of(container)}:80")
    wait_until("the packets that were held", lambda: "bridge" in names.heard())
    wait_until("a client's answer", lambda: fetches(HOST, f"{address_of(container)}:80"))
    wait_for_every_way(container, names)
    wait_until("Docker's name server", lambda: lower_ways(container) == {"resolver"}, 30)

    docker("cp", f"{container}:/data/file", STATE / HOST / "copied")
    assert (STATE / HOST / "copied").stat().st_size == 4096


@pytest.mark.parametrize("options", [HOLD, GATE], ids=["hold", "gate"])
def test_a_container_that_could_get_round_is_refused_by_name(image, options):
    def run_with(*settings):
        mount = f"--volume={image}:/data:nocopy"
        return attempt("docker", "run", "--rm", mount, *settings, "shell", "echo", "ran", on=HOST)

    plugin("Mount", Name=volume(image, format="true", **options), ID="ahead")
    other = docker("run", "--detach", "--network=none", "shell", "sleep", "600")
    for setting, logged in (
        ("--network=host", "the host's network"),
        (f"--network=container:{other}", "another container's network"),
        ("--cap-add=NET_ADMIN", "CAP_NET_ADMIN"),
        ("--privileged", "it has CAP_"),
    ):
        refused = run_with(setting)
        assert refused.stdout == "" and f"has {setting.split(':')[0]}, with" in refused.stderr
        # The driver does not look at a monitor's containers, so here only the disk's server refuses.
        log = STATE / HOST / "driver.log"
        before = log.read_text().count(logged)
        assert run_with(setting, "--label=specreds.service=none").stdout == ""
        assert log.read_text().count(logged) > before
    assert run_with("--network=none", "--cap-add=SYS_NICE").stdout == "ran\n"
    docker("rm", "--force", other)
    docker("volume", "rm", image)
