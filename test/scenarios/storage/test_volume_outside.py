"""Finding what a container keeps off its disk."""

import json
from contextlib import contextmanager

import pytest

from driver import (
    docker,
    engine_with,
    keep_running,
    plugin,
    restart_driver,
    shell,
    state_of,
    volume,
)

pytestmark = pytest.mark.usefixtures("shell_image")

SCRATCH = """
    for place in /tmp /var/tmp /run/app /var/log/app /var/cache /app/__pycache__; do
        mkdir -p $place && echo x >$place/file
    done
    mkdir -p /root /empty/too; touch /app/nothing; mkfifo /app/pipe
    echo 1 >/app/server.pid; echo ls >/root/.ash_history; echo x >/root/.psql_history
    ln -s /bin /app/directory; ln -s /bin/busybox /app/file; rm /bin/vi
"""


def outside(name):
    return json.loads(docker("volume", "inspect", name + ".outside"))[0]["Status"]


@pytest.fixture(scope="module")
def with_volumes(shell_image):
    seed = "for d in /db /data/nested; do mkdir -p $d/seed; echo x >$d/seed/file; done"
    docker("run", "--name=seed", "--network=none", "shell", "sh", "-c", seed)
    docker("commit", "--change=VOLUME /db /data/nested /var/log", "seed", "with-volumes")
    docker("rm", "seed")
    return "with-volumes"


@contextmanager
def instance(name, **options):
    yield keep_running(volume(name, format="true"), f"--name={name}", **options)
    docker("rm", "--force", "--volumes", name)


def check_layer(name):
    with instance(name):
        shell(name, SCRATCH)
        assert outside(name) == {"layer": [], "volumes": [], "disk_is_empty": True}
        shell(
            name,
            """mkdir -p /srv/db/base /tmpdb /data/a/b "$(printf '/odd\\n\\377')"
            for f in /srv/db/base/1 /srv/db/base/2 /tmpdb/order_history /dump.rdb /etc/app.conf \\
                /data/a/b/file; do echo x >$f; done; cd /odd*; echo x >file""",
        )
        places = ["/dump.rdb", "/etc/app.conf", "/odd\n\ufffd", "/srv/db/base", "/tmpdb"]
        assert outside(name) == {"layer": places, "volumes": [], "disk_is_empty": False}
        docker("stop", "--time=0", name)
        stopped = outside(name)
        assert "phase" not in state_of(name)
        return places, stopped


def test_files_in_the_layer_are_found_and_scratch_is_not(image):
    places, stopped = check_layer(image)
    assert stopped == {"layer": places, "volumes": [], "disk_is_empty": None}


def test_only_the_containers_own_files_count_in_a_volume(image, with_volumes):
    with instance(image, image=with_volumes):
        shell(image, "echo x >/var/log/file; chown -R 7 /db")
        assert outside(image)["volumes"] == []
        shell(image, "echo more >>/db/seed/file; echo x >/data/nested/table")
        shell(image, "mkdir /db/restored; cp -p /data/nested/seed/file /db/restored")
        found = ["/data/nested", "/db/restored", "/db/seed"]
        assert outside(image) == {"layer": [], "volumes": found, "disk_is_empty": True}
        docker("stop", "--time=0", image)
        assert outside(image)["volumes"] == found


def test_what_is_not_searched_to_its_end_counts_as_data(image, with_volumes):
    with instance(image, image=with_volumes):
        shell(image, "mkdir -p /deep/" + "d/" * 100)
        [deep] = outside(image)["layer"]
        assert deep.startswith("/deep/d/d/")
        shell(
            image,
            "mkdir /many; for top in /many /db; do cd $top; mkdir $(seq 600); "
            "for n in $(seq 600); do echo x >$n/file; done; done",
        )
        found = outside(image)
        assert found["layer"][0] == "/" and len(found["layer"]) == 512
        assert found["volumes"][0] == "/db" and len(found["volumes"]) <= 512


def test_names_with_no_container_or_no_volume(name):
    assert "no such volume" in plugin("Get", Name=name + ".outside")["Err"]
    volume(name + "real.outside", image=name)
    assert outside(name + "real") == {"image": name}
    assert outside(volume(name)) == {"layer": [], "volumes": [], "disk_is_empty": None}
    docker("volume", "rm", name + ".outside")
    assert name in docker("volume", "ls", "--quiet").split()


def test_an_engine_that_does_not_answer_is_an_error(name):
    restart_driver("--docker-socket=/run/nothing.sock")
    found = plugin("Get", Name=volume(name) + ".outside")["Volume"]["Status"]
    restart_driver()
    assert list(found) == ["error"] and "/run/nothing.sock" in found["error"]


def test_an_engine_with_no_upper_directory(image):
    with engine_with("--storage-driver=vfs"):
        assert docker("info", "--format={{.Driver}}") == "vfs"
        places, stopped = check_layer(image)
        assert set(stopped["layer"]) >= set(places)
