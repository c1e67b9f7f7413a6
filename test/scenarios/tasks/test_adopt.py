"""`specreds adopt`, on containers that the real docker-compose made."""

import json
import subprocess
import tomllib

from lab.load import Ledger
from lab.sandbox import ADDRESS, STATE, attempt, run, wait_until
from support.deployment import IMAGE, SERVE, ports

#: It prints everything about a tree that a copy must keep.
DESCRIBE = """
import hashlib, os, stat, sys
os.chdir(sys.argv[1])
for name in [".", *sorted(os.listdir())]:
    facts = os.lstat(name)
    content = hashlib.md5(open(name, "rb").read()).hexdigest() if stat.S_ISREG(facts.st_mode) else ""
    attributes = sorted((key, os.getxattr(name, key, follow_symlinks=False))
                        for key in os.listxattr(name, follow_symlinks=False))
    print(ascii(name), oct(facts.st_mode), facts.st_uid, facts.st_gid, facts.st_nlink,
          facts.st_mtime_ns, facts.st_blocks < 200, os.path.islink(name) and os.readlink(name),
          content, attributes)
"""
FILL = r"""
import os, sys
os.chdir(sys.argv[1])
open("plain", "w").write("plain")
open(b"odd \n\xff'$(name)", "w").write("odd")
with open("holes", "w") as holes:
    holes.seek(50 << 20)
    holes.write("end")
os.link("plain", "twin")
os.symlink("/etc/passwd", "link")
os.mkfifo("pipe")
os.lchown("link", 5, 6)
os.chown("plain", 1234, 5678)
os.chmod("plain", 0o4750)
os.setxattr("plain", "user.note", b"\0kept")
os.setxattr("holes", "trusted.note", b"kept")
os.chown(".", 999, 999)
os.chmod(".", 0o2710)
"""


def test_data_settings_and_secrets_come_along_and_the_rest_is_named(old, deployment, name):
    here = old.project.directory
    (here / "tree").mkdir()
    run("/usr/bin/python3", "-c", FILL, here / "tree")
    (here / "app.conf").write_text("setting = 1\n")
    (here / "state.txt").write_text("one file\n")
    run("docker", "import", "--change=VOLUME /unnamed", STATE / "image.tar", name, on="host1")
    old.up(
        image=name,
        volumes=[
            "data:/data",
            "./tree:/var/lib/tree",
            "./app.conf:/etc/app.conf",
            "./state.txt:/state.txt",
        ],
        environment={"DB_PASSWORD": 'hush "hush"\n', "GREETING": 'a = "b" \\ é'},
        ulimits={"nofile": {"soft": 512, "hard": 1024}},
        labels={"com.example.tier": "gold"},
        tmpfs=["/cache"],
        hostname="shop",
        mem_limit="200m",
        cap_add=["NET_ADMIN", "IPC_LOCK"],
        cpu_shares=300,
        ports=[f"{old.port}:8080", f"{next(ports)}:53/udp"],
    )
    dry = attempt(*old.words("--dry-run"))
    assert dry.returncode == 0, dry.stderr
    assert old.state() == (True, "always") and not old.has_disk()
    assert not (deployment.directory / "services").exists()
    with Ledger(old.client) as ledger:
        result = attempt(*old.words())
    assert result.returncode == 0 and result.stdout == dry.stdout, result.stderr
    assert old.state() == (False, "no") and "hush" not in result.stdout + result.stderr
    for words in (
        "NET_ADMIN",
        "CpuShares",
        "53/udp",
        "the network",
        "com.docker.compose",
        "restart policy",
    ):
        assert any(
            words in line for line in result.stderr.splitlines() if line.startswith("Left out")
        )
    assert (
        f"listen {old.name}\n  bind :{old.port}" in result.stderr and "% complete" in result.stderr
    )
    [block] = tomllib.loads(result.stdout)["service"]
    assert block["probe"] == {"kind": "http", "path": "/health"}
    assert run("stat", "-c", "%a %U", block["container"]["env_files"]["DB_PASSWORD"]) == "600 root"
    kept = deployment.directory / "services" / old.name
    assert (kept / "files/app.conf").read_text() == "setting = 1\n"
    assert (kept / "secrets/DB_PASSWORD").read_text() == 'hush "hush"\n\n'
    (kept / "files/app.conf").write_text("setting = 2\n")
    (kept / "secrets/DB_PASSWORD").write_text('hush "again"\n\n')
    assert run(*old.words()) == result.stdout.strip()  # As for an operator who lost the output.

    without_it = deployment.path.read_text()
    deployment.path.write_text(without_it + result.stdout)
    assert "take that out first" in attempt(*old.words("--undo")).stderr
    deployment.path.write_text(without_it)

    before = old.serve(result.stdout)
    # That advice would now leave the service unwatched, for an undo that is refused anyway.
    assert "is newer than the container's data" in attempt(*old.words("--undo")).stderr
    assert "the adoption is done" in attempt(*old.words()).stderr
    deployment.docker(before, "pause")
    after = deployment.wait("healthy", after=before["serial"])
    assert after["problems"] == []
    assert {key for key, _ in ledger.acknowledged} <= deployment.client().keys()
    script = 'cat /etc/app.conf /state.txt; echo "$DB_PASSWORD|$GREETING"; ulimit -Hn; hostname'
    assert deployment.run("shell", "--", "sh", "-c", script) == (
        'setting = 2\none file\nhush "again"\n|a = "b" \\ é\n1024\nshop'
    )
    copy = f"/run/specreds/mounts/specreds-{old.name}-{after['serial']}/tree"
    described = run("/usr/bin/python3", "-c", DESCRIBE, here / "tree")
    assert run("/usr/bin/python3", "-c", DESCRIBE, copy, on=after["primary"]) == described

    deployment.path.write_text(deployment.path.read_text().replace(result.stdout, ""))
    for words in (old.words(), old.words("--undo")):
        assert "is newer than the container's data" in attempt(*words).stderr


def test_a_killed_run_can_be_undone_or_repeated(old, deployment):
    old.up(healthcheck={"test": "test -e /data/values.db", "interval": "1h"})
    old.client().put("kept", 1)
    run("docker", "exec", old.project.container(), "sh", "-c", "echo old >/data/mapped", on="host1")

    def kill_after_the_stop():
        with subprocess.Popen(old.words(), stderr=subprocess.PIPE, text=True) as adoption:
            assert any(line.startswith("Checking") for line in adoption.stderr)
            adoption.kill()
        assert old.state() == (False, "no")

    kill_after_the_stop()
    run(*old.words("--undo"))
    assert old.state() == (True, "always") and not old.has_disk()
    assert not (deployment.directory / "services" / old.name).exists()
    wait_until("it", lambda: not attempt("curl", f"{ADDRESS['host1']}:{old.port}").returncode)
    old.client().put("kept", 2)

    kill_after_the_stop()
    assert "adoption" in run("rbd", "image-meta", "get", old.name, "specreds.unfinished")
    # A change that leaves a file's size and time as they were, as one through a memory map can.
    source = run(
        "docker",
        "volume",
        "inspect",
        "--format={{.Mountpoint}}",
        f"{deployment.name}_data",
        on="host1",
    )
    run(
        "sh",
        "-ec",
        "cd $0; cp -p mapped /run/m; echo new >mapped; touch -r /run/m mapped",
        source,
        on="host1",
    )
    report = json.loads(run(*old.words("--json")))
    assert tomllib.loads(report["block"])["service"][0]["probe"]["kind"] == "exec"
    assert old.serve(report["block"]) and deployment.client().get("kept") == 2
    assert deployment.run("shell", "--", "cat", "/data/mapped") == "new"


def test_what_cannot_work_is_refused_before_anything_changes(old, deployment, image):
    sharer = {
        "image": IMAGE,
        "command": ["sleep", "600"],
        "volumes": ["data:/shared"],
        "stop_signal": "SIGKILL",
    }
    old.up({"sharer": sharer})

    def refusal(*more, **changes):
        words = old.words(*more)
        for option, value in changes.items():
            words[words.index(f"--{option}") + 1 if option != "container" else 2] = value
        result = attempt(*words)
        assert result.returncode != 0 and result.stdout == ""
        return result.stderr

    assert "can write to what it has at /data" in refusal()
    old.up({"sharer": {**sharer, "volumes": ["data:/shared:ro"]}})
    assert "will go on seeing the old data" in attempt(*old.words("--dry-run")).stderr
    old.project.compose("stop", "sharer")
    assert "has no container 'absent'; it has: " in refusal(container="absent")
    assert "has no host 'nowhere'" in refusal(host="nowhere")
    assert "must name its pool" in refusal(disk="alone")
    assert "cannot open pool 'absent'" in refusal(disk="absent/db")
    run("rbd", "bench", "--io-type=write", "--io-total=4K", image)
    assert "holds other data" in refusal(disk=f"rbd/{image}")
    assert "give a larger --size" in refusal("--size=1M")
    assert "needs a number with its unit" in refusal("--size=big")
    assert "no adoption of it" in refusal("--undo")
    for options, message in {
        "--rm": "started with --rm",
        "--init": "keeps no data in a volume",
    }.items():
        other = run("docker", "run", "--detach", options, IMAGE, "sleep", "600", on="host1")
        assert message in refusal(container=other)
        run("docker", "rm", "--force", other, on="host1")
    assert old.state() == (True, "always") and not old.has_disk()


def test_a_failure_after_the_stop_puts_the_container_back(old):
    # It fills its volume as it stops, so the disk turns out to be too small only then.
    script = f"trap 'head -c 80m /dev/urandom >/data/big; exit' TERM; ({SERVE}) & wait"
    old.up(command=["sh", "-c", script], stop_signal="SIGTERM")
    result = attempt(*old.words("--size=64M"))
    assert "larger --size" in result.stderr and result.stdout == ""
    assert "leaves little room" in result.stderr
    assert old.state() == (True, "always")
    run(*old.words("--size=256M"))
    assert old.state() == (False, "no")


def test_undoing_a_first_try_leaves_the_container_of_a_service_stopped(old):
    old.up()
    first_try = [
        word.replace("rbd/", "rbd/try-") if "rbd/" in str(word) else word for word in old.words()
    ]
    run(*first_try)
    old.serve(run(*old.words()) + "\n")
    assert "stays stopped" in attempt(*first_try, "--undo").stderr
    assert old.state() == (False, "no")


def test_what_changes_unseen_after_the_early_check_is_still_copied(old, deployment):
    # As it stops, it changes a file and puts its time back, and swaps two directories whose files
    # differ only in their bytes.
    script = f"""cd /data; mkdir -p a b; [ -e made ] || {{ echo old >same; echo 1 >a/f; echo 2 >b/f
        touch made; touch -r made same a/f b/f; }}
        trap 'echo new >same; touch -r made same; mv a c; mv b a; mv c b; exit' TERM
        ({SERVE}) & wait"""
    old.up(command=["sh", "-c", script], stop_signal="SIGTERM")
    result = attempt(*old.words())
    assert result.returncode == 0 and "back while it runs" in result.stderr, result.stderr
    old.serve(result.stdout)
    assert deployment.run("shell", "--", "sh", "-c", "cd /data; cat same a/f b/f") == "new\n2\n1"
