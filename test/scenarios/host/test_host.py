"""A host with systemd, cgroup v2, AppArmor, Docker's defaults and a kernel of its own."""

import json
import re
import shlex
from contextlib import contextmanager

import pytest

from guest import ADDRESS, CERTIFICATES, MEMORY_MIB, NAME, PATIENCE
from lab import sandbox
from lab.load import Ledger
from lab.processes import frozen
from lab.sandbox import BUILD, STATE, run, wait_until
from lab.services import CONFIG
from support.disks import info, server_of

IMAGE = "specreds-example-postgres"


def guest_is_up():
    return any(host["name"] == NAME and host["up"] for host in sandbox.status()["hosts"])


def serving(after=-1):
    return sandbox.wait_for_state("healthy", after=after, seconds=PATIENCE)


def move_to_guest(verb="switchover"):
    def moved():
        command = ("specreds", verb, "--to", NAME, "--timeout", PATIENCE)
        result = sandbox.attempt(*command, timeout=PATIENCE + 60)
        assert result.returncode == 0 or "cannot run it now" in result.stderr, result
        return result.returncode == 0

    if serving()["primary"] != NAME:
        wait_until("the guest to take the service", moved, PATIENCE)
    now = serving()
    assert now["primary"] == NAME
    return now["serial"]


def move_away():
    if serving()["primary"] == NAME:
        run("specreds", "switchover", "--to=host1", "--timeout", PATIENCE, timeout=PATIENCE + 60)


def in_volume(volume, script, options=""):
    mount = f"--mount source={volume},target=/data,volume-nocopy"
    return f"docker run {options} {mount} --entrypoint sh {IMAGE} -ec {shlex.quote(script)}"


def make_volume(guest, name, size="256M"):
    run("rbd", "create", f"--size={size}", name)
    guest.run(f"docker volume create --driver specreds --opt format=true {name}")


def set_live_restore(guest, on):
    guest.write("/etc/docker/daemon.json", json.dumps({"live-restore": on}))
    guest.run("sync; systemctl reload docker")
    wanted = str(on).lower()
    wait_until("the setting", lambda: guest.run("docker info -f {{.LiveRestoreEnabled}}") == wanted)


@pytest.fixture
def ledger(guest):
    with Ledger() as writer:
        yield writer
        serving()
        writer.verify()


def test_it_is_an_ordinary_host_and_doctor_accepts_it(guest):
    docker = json.loads(guest.run("docker info -f '{{json .}}'"))
    assert (docker["CgroupDriver"], docker["CgroupVersion"]) == ("systemd", "2")
    assert "name=apparmor" in docker["SecurityOptions"]
    assert guest.run("systemctl --failed --no-legend") == ""
    wait_until("the guest to be up", guest_is_up, PATIENCE)
    assert NAME in run("specreds", "doctor", timeout=PATIENCE)


def test_the_script_of_init_opens_its_entrance_under_systemd(guest, tmp_path):
    config = ("--config", tmp_path / "specreds.toml")
    hosts = ("--host", f"{NAME}={ADDRESS}", "--host", f"other={sandbox.ADDRESS['host1']}")
    run("specreds", "init", *hosts, "--haproxy", sandbox.ADDRESS["control"], *config)

    def ping(tls):
        identity = ("--cert", tls / "client.pem", "--key", tls / "client.key")
        url = f"https://{ADDRESS}:9788/_ping"
        return sandbox.attempt(
            "curl", "-m", 60, "--cacert", tmp_path / "tls/ca.pem", *identity, url
        )

    assert ping(tmp_path / "tls").returncode != 0
    guest.run("systemctl disable --now specreds-volume-driver")
    processes = "systemctl show --value -p MainPID docker specreds-volume-driver"
    guest.run("sh", stdin=(tmp_path / f"hosts/{NAME}.sh").read_text())
    assert ping(tmp_path / "tls").stdout == "OK" and ping(STATE / "tls").returncode != 0
    before = guest.run(processes)
    run("specreds", "init", "--renew", *config)
    guest.run("sh", stdin=(tmp_path / f"hosts/{NAME}.sh").read_text())
    assert ping(tmp_path / "tls").stdout == "OK" and guest.run(processes) == before
    wait_until("the guest to be up", guest_is_up, PATIENCE)


def test_failovers_to_it_and_from_it(guest, ledger):
    serial = move_to_guest("failover")
    ledger.wait_for_rows()
    guest.run(f"docker kill specreds-postgres-{serial}")
    assert serving(after=serial)["primary"] != NAME
    assert sandbox.wait_for_event("failover", after=serial)


def test_its_containers_can_have_a_gate(guest, name):
    run("rbd", "create", "--size=256M", name)
    options = "--opt format=true --opt commit=local-pipelined --opt gate=02:00:00:00:00:42,28080"
    guest.run(f"docker volume create --driver specreds {options} {name}")
    serve = "nc -ll -p 8080 -e sh -c 'echo kept >/data/file; sync -f /data; echo done'"
    guest.run(
        in_volume(name, serve, f"-d --name {name} -p 8080:8080 --mac-address 02:00:00:00:00:42")
    )
    ask = ("busybox", "nc", "-w", "20", ADDRESS, "8080")
    wait_until("a reply through the gate", lambda: sandbox.attempt(*ask).stdout == "done\n")
    guest.run(f"docker rm --force {name}")
    assert guest.run(in_volume(name, "cat /data/file", "--rm")) == "kept"


@pytest.mark.parametrize("live_restore", [False, True])
def test_a_restart_of_docker(guest, ledger, live_restore):
    set_live_restore(guest, live_restore)
    serial = move_to_guest()
    if live_restore:
        run("specreds", "pause")
        guest.run("systemctl restart docker")
        wait_until("the guest to be up", guest_is_up, PATIENCE)
        run("psql", "--command=SELECT 1")
        run("specreds", "resume")
        assert serving()["serial"] == serial
    # Even with live-restore, Docker takes the published ports away while it starts.
    guest.run("systemctl restart docker")
    ledger.wait_for_rows()
    wait_until("the guest to be up", guest_is_up, PATIENCE)
    serving(after=-1 if live_restore else serial)
    move_away()
    wait_until("its disk to close", lambda: not guest.run("losetup --list"), PATIENCE)


@pytest.mark.parametrize("live_restore", [False, True])
def test_a_reboot_with_mounted_volumes(guest, ledger, name, live_restore):
    set_live_restore(guest, live_restore)
    serial = move_to_guest()
    make_volume(guest, name)
    # It never syncs, so its file arrives only if the volume is unmounted properly.
    script = "trap 'echo last words >/data/file; exit' TERM; touch /data/ready; sleep 9999 & wait"
    guest.run(in_volume(name, script, f"--detach --name {name}"))
    wait_until(
        "it", lambda: guest.attempt(f"test -e /run/specreds/mounts/{name}/ready").returncode == 0
    )
    device = guest.run(f"basename $(findmnt --noheadings -o SOURCE /run/specreds/mounts/{name})")
    if live_restore:
        guest.run("systemctl restart docker")
    else:
        make_volume(guest, f"{name}-stays")
        options = f"--detach --init --name {name}-stays --restart unless-stopped"
        guest.run(in_volume(f"{name}-stays", "sleep 9999", options))
    console = guest.shut_down()
    guest.power_on()
    # The service's own disk may have errors, since it is deposed while it stops.
    trouble = f"I/O error, dev {device},|Failed unmounting|[Tt]imed out|Waiting for process"
    assert not re.findall(f".*(?:{trouble}).*", console)
    assert run("rbd", "lock", "list", name) == ""
    assert guest.run(in_volume(name, "cat /data/file", "--rm")) == "last words"
    if not live_restore:
        guest.run(f"docker exec {name}-stays true; docker rm --force {name}-stays")
    serving(after=serial)


def test_a_reboot_without_ceph_ends_and_keeps_what_was_synced(guest, name):
    move_away()
    make_volume(guest, name)
    script = "echo synced >/data/file; sync -f /data; while echo >>/data/more; do sleep 1; done"
    guest.run(in_volume(name, script, f"--detach --name {name}"))
    more = f"test -e /run/specreds/mounts/{name}/more"
    wait_until("its writes", lambda: guest.attempt(more).returncode == 0)
    guest.run(f"ip route add blackhole {sandbox.ADDRESS['storage']}")
    guest.shut_down()
    guest.power_on()
    assert guest.run(in_volume(name, "cat /data/file", "--rm")) == "synced"


def test_a_power_cut_while_it_serves_and_while_a_container_starts(guest, ledger, name):
    set_live_restore(guest, False)
    serial = move_to_guest()
    # Docker mounts a volume after it has stored the container's port, and before it has stored
    # whose that is. A disk that is in use elsewhere keeps it waiting there.
    make_volume(guest, name)
    guest.run(
        in_volume(name, "true", f"--name {name} --publish 8081:80").replace("run", "create", 1)
    )
    with frozen_holder(name):
        guest.run(f"systemd-run docker start {name}")
        wait_until("the port", lambda: "8081" in guest.run("iptables-save -t nat"))
        wait_until("the mount", lambda: guest.run("pgrep -cf 'serve-devic[e]'") == "2")
        guest.run("sync")
        guest.cut_power()
    serving(after=serial)
    guest.power_on()
    assert "Docker holds port 8081" in guest.run("journalctl --boot --unit specreds-host")
    wait_until(
        "Docker's restart", lambda: not guest.run("systemctl list-jobs --no-legend"), PATIENCE
    )
    guest.run(f"docker start --attach {name}")
    move_to_guest()


@contextmanager
def frozen_holder(image):
    device = run("rbd", "map", "-t", "specreds", image)
    try:
        with frozen(server_of(device)):
            yield
    finally:
        run("rbd", "unmap", device)


@pytest.mark.parametrize("release", sorted(path.name for path in BUILD.glob("releases/*")))
def test_an_upgrade_from_an_earlier_package(guest, ledger, release):
    move_away()
    [package] = BUILD.glob(f"releases/{release}/build/packages/specreds_*.deb")
    guest.put(package, "/root/earlier.deb")
    guest.run("systemctl stop specreds-host; dpkg --install earlier.deb")
    serial = move_to_guest()
    ledger.wait_for_rows()
    lost = ledger.connections_lost
    guest.run("dpkg --install specreds_*.deb")
    # Otherwise the next shutdown would not close the disks.
    hook = "systemctl is-active specreds-host"
    wait_until("the hook", lambda: guest.attempt(hook).returncode == 0, PATIENCE)
    ledger.wait_for_rows()
    assert (serving()["serial"], ledger.connections_lost) == (serial, lost)
    move_away()
    wait_until("its disk to close", lambda: not guest.run("losetup --list"), PATIENCE)


def test_an_upgrade_of_the_package_with_a_monitor_beside_the_driver(guest, ledger):
    guest.write("/etc/specreds/password", (STATE / "password").read_text())
    for name in ("ca.pem", "client.pem", "client.key"):
        guest.write(f"/etc/specreds/tls/{name}", (CERTIFICATES / name).read_text())
    guest.write("/etc/specreds/specreds.toml", CONFIG.read_text().replace('conf = "ceph.conf"', ""))
    # Each unit would refuse the other's option.
    options = "SPECREDS_MONITOR_OPTIONS='--name guest'\nSPECREDS_DRIVER_OPTIONS='--docker-socket /run/docker.sock'\n"
    guest.write("/etc/default/specreds", options)
    guest.run("systemctl enable --now specreds-monitor")
    serial = move_to_guest()
    processes = "systemctl show --value -p MainPID specreds-volume-driver specreds-monitor"
    ledger.wait_for_rows()
    before, lost = set(guest.run(processes).split()), ledger.connections_lost
    guest.run("dpkg --install specreds_*.deb; systemctl restart specreds-host")
    assert not set(guest.run(processes).split()) & (before | {"0"})
    assert guest.run("pgrep -cf 'monitor [-]-name guest$|volume-driver [-]-docker-socket'") == "2"
    ledger.wait_for_rows()
    assert (serving()["serial"], ledger.connections_lost) == (serial, lost)

    for monitor in sandbox.MONITORS:
        sandbox.fault("crash", monitor)
    try:
        wait_until("it to lead", lambda: sandbox.status()["leader"] == NAME, PATIENCE)
        guest.run("systemctl reload specreds-monitor")
        move_away()
    finally:
        for monitor in sandbox.MONITORS:
            sandbox.fault("restart", monitor)
        guest.run("systemctl disable --now specreds-monitor")


@pytest.mark.parametrize("limit", ["", "--memory=48m"])
def test_heavy_writes_under_memory_pressure(guest, name, limit):
    move_away()
    wait_until("its disks to close", lambda: not guest.run("losetup --list"), PATIENCE)
    make_volume(guest, name, "2G")
    guest.run("dmesg --clear")
    # There is no swap, so what is in a tmpfs stays. It leaves a third of what is then written.
    free = int(guest.run("awk '/MemAvailable/ { print int($2 / 1024) }' /proc/meminfo"))
    left = MEMORY_MIB // 8
    guest.run(f"mount -t tmpfs -o size=1G hog /mnt; fallocate -l {free - left}M /mnt/hog")
    try:
        write = f"for n in 1 2 3; do dd if=/dev/zero of=/data/$n bs=1M count={left} conv=fsync & done; wait"
        guest.run(in_volume(name, write, f"--rm {limit}"))
    finally:
        guest.run("umount /mnt")
    sizes = guest.run(in_volume(name, "stat -c %s /data/1 /data/2 /data/3", "--rm"))
    assert sizes.split() == [str(left << 20)] * 3
    assert not re.findall(r".*(?:blocked for more than|I/O error).*", guest.run("dmesg"))


def test_an_image_of_the_kernels_driver_is_taken_over_and_handed_back(guest, name):
    kernel_map = f"rbd --id specreds map --options ms_mode=prefer-crc {name}"
    guest.run(f"rbd --id specreds create --size 256M {name}")
    features = info(name)["features"]
    device = guest.run(kernel_map)
    assert device.startswith("/dev/rbd")
    guest.run(
        f"mkfs.ext4 -q {device}; mount {device} /mnt; head -c 20M /dev/urandom >/mnt/old; sync"
    )
    old = guest.run("cd /mnt; sha256sum old")
    guest.run(f"docker volume create --driver specreds {name}")
    for _ in ("with the lock", "after a snapshot has taken it away"):
        refusal = guest.attempt(in_volume(name, "true", "--rm"))
        assert refusal.returncode != 0 and ADDRESS in refusal.stderr, refusal
        run("rbd", "snap", "create", f"{name}@s")
        run("rbd", "snap", "purge", name)
        assert run("rbd", "lock", "list", name) == ""
    guest.run(f"umount /mnt; rbd unmap {device}")

    assert guest.run(in_volume(name, "cd /data; sha256sum old", "--rm")) == old
    run("rbd", "super", "--no-map", name)
    guest.run(
        f"docker volume create --driver specreds --opt image={name} --opt role=child {name}-child"
    )
    script = "cd /data; dd if=/dev/urandom of=new bs=1M count=20; sha256sum new"
    new = guest.run(in_volume(f"{name}-child", script, "--rm"))
    run("rbd", "collapse", "--promote", name)

    assert info(name)["features"] == features
    device = guest.run(kernel_map)
    guest.run(f"e2fsck -fn {device}; mount {device} /mnt")
    assert guest.run("cd /mnt; sha256sum old new; echo more >last") == f"{old}\n{new}"
    guest.run(f"umount /mnt; rbd unmap {device}")
