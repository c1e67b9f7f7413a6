"""A whole Debian machine in QEMU, on the sandbox's switch."""

import os
import shlex
import subprocess
from pathlib import Path

from lab.sandbox import STATE, Failure, attempt, run, wait_until

NAME = "guest"
ADDRESS = "10.77.0.21"
MEMORY_MIB = 1024
ROOT = Path(os.environ["SPECREDS_GUEST"]) / "root"
DIRECTORY = STATE / NAME
CERTIFICATES = DIRECTORY / "certificates"
SSH = ["ssh", "-F", DIRECTORY / "ssh_config", ADDRESS]
#: Emulation is slow.
PATIENCE = 240


class Guest:
    def __init__(self):
        self._qemu = None
        DIRECTORY.mkdir()
        run("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", DIRECTORY / "key")
        host_key = (ROOT / "etc/ssh/ssh_host_ed25519_key.pub").read_text()
        (DIRECTORY / "known_hosts").write_text(f"{ADDRESS} {host_key}")
        (DIRECTORY / "ssh_config").write_text(
            f"User root\nIdentityFile {DIRECTORY}/key\nUserKnownHostsFile {DIRECTORY}/known_hosts\n"
            "BatchMode yes\nConnectTimeout 20\nServerAliveInterval 20\nLogLevel ERROR\n"
            "KexAlgorithms curve25519-sha256\nUpdateHostKeys no\n"
        )
        self._make_disk(
            {
                "etc/hostname": NAME,
                "etc/hosts": f"127.0.0.1 localhost {NAME}",
                # With none, Docker would give containers public ones.
                "etc/resolv.conf": "nameserver 10.77.0.1",
                "etc/fstab": "/dev/vda / ext4 defaults 0 0",
                "etc/systemd/network/sandbox.network": f"[Match]\nName=en*\n[Network]\nAddress={ADDRESS}/23",
                "root/.ssh/authorized_keys": (DIRECTORY / "key.pub").read_text(),
            }
        )
        run("ip", "tuntap", "add", NAME, "mode", "tap")
        run("ip", "link", "set", NAME, "master", "switch", "up")

    def _make_disk(self, files):
        for name, text in files.items():
            (ROOT / name).parent.mkdir(parents=True, exist_ok=True)
            (ROOT / name).write_text(text + "\n")
        run("mkfs.ext4", "-q", "-d", ROOT, DIRECTORY / "disk", "8G", timeout=PATIENCE)

    def power_on(self):
        options = {
            "-accel": "tcg",
            "-smp": 2,
            "-m": MEMORY_MIB,
            "-display": "none",
            "-kernel": ROOT / "vmlinuz",
            "-initrd": ROOT / "initrd.img",
            "-append": "root=/dev/vda console=ttyS0 panic=-1",
            "-chardev": f"file,id=console,path={DIRECTORY}/console.log,append=on",
            "-serial": "chardev:console",
            "-drive": f"file={DIRECTORY}/disk,format=raw,if=virtio",
            "-netdev": f"tap,id=switch,ifname={NAME},script=no,downscript=no",
            "-device": "virtio-net-pci,netdev=switch,romfile=",
        }
        words = [str(word) for option in options.items() for word in option]
        # A reboot ends QEMU, so that the end of a shutdown can be seen.
        self._qemu = subprocess.Popen(
            ["qemu-system-x86_64", "-nodefaults", "-no-reboot", "-device", "virtio-rng-pci", *words]
        )

        def has_booted():
            if self._qemu.poll() is not None:
                raise Failure(f"QEMU has ended: {self.console()[-3000:]}")
            state = self.attempt("systemctl is-system-running --wait").stdout.strip()
            return state in ("running", "degraded")

        wait_until("the guest to boot", has_booted, PATIENCE)

    def cut_power(self):
        """It loses its memory, and keeps what it has sent to its disk."""
        if self._qemu:
            self._qemu.kill()
            self._qemu.wait()

    def shut_down(self):
        """Returns what the console showed meanwhile."""
        before = len(self.console())
        self.attempt("systemctl reboot")
        self._qemu.wait(PATIENCE)
        return self.console()[before:]

    def console(self):
        return (DIRECTORY / "console.log").read_text(errors="replace")

    def attempt(self, script, **options):
        return attempt(*SSH, f"sh -ec {shlex.quote(script)}", timeout=PATIENCE, **options)

    def run(self, script, **options):
        return run(*SSH, f"sh -ec {shlex.quote(script)}", timeout=PATIENCE, **options)

    def put(self, source, path):
        with open(source, "rb") as file:
            subprocess.run(
                [*SSH, f"cat >{shlex.quote(path)}"], stdin=file, check=True, timeout=PATIENCE
            )

    def write(self, path, text):
        self.run(f'mkdir -p "$(dirname {shlex.quote(path)})"; cat >{shlex.quote(path)}', stdin=text)
