"""Container settings, probes inside a container, a private registry, and hosts with names."""

import json

import pytest

from lab import sandbox
from lab.sandbox import ADDRESS, HOSTS, STATE, attempt, run, wait_until
from support.deployment import IMAGE, SERVE, ports

#: The bcrypt hash of "sesame".
HTPASSWD = "me:$2b$05$JF7YWfaxJ6aADY.J5TN.Cu5RWm6ZRITJY26uHy5rA2gH6i9shjXg6\n"


def inspect(status):
    name = f"specreds-{status['name']}-{status['serial']}"
    return json.loads(run("docker", "inspect", name, on=status["primary"]))[0]


@pytest.mark.parametrize("commit", ["local", "local-pipelined"])
def test_settings_and_several_data_paths_go_along_at_a_failover(deployment, commit):
    here = deployment.directory
    (here / "conf.d/deep").mkdir(parents=True)
    (here / "conf.d/deep/a.conf").write_text("deep\n")
    (here / "start").write_text('#!/bin/sh\nexec "$@"\n')
    (here / "start").chmod(0o750)
    (here / "token").write_text("hush-hush\n")
    (here / "on-hosts").write_text("local\n")
    service = deployment.add_service(
        mount="/disk",
        paths={"/data": "values", "/var/lib/more": "more"},
        files={"/etc/app": "conf.d", "/start": "start"},
        host_files={"/etc/on-hosts": str(here / "on-hosts")},
        tmpfs=["/cache:size=1m"],
        entrypoint=["/start"],
        command=["sh", "-c", f'echo "token $0"; {SERVE}', {"file": "token"}],
        working_directory="/var/lib/more",
        hostname="db.example",
        init=True,
        read_only=True,
        groups=[77],
        labels={"com.example.tier": "gold"},
        ulimits={"nofile": "512:1024", "core": 0},
        sysctls={"net.core.somaxconn": 777},
        cap_add=["IPC_LOCK"],
        cap_drop=["MKNOD"],
        security_options=["no-new-privileges"],
        log_driver="local",
        log_options={"max-size": "1m"},
        extra_hosts={"backups.example": "192.0.2.7"},
        dns=["127.0.0.53"],
        dns_search=["example"],
        publish_on="host",
    )
    service["commit"] = commit
    before = deployment.start()
    deployment.client().put("kept", 1)
    deployment.run("shell", "--", "sh", "-c", "echo second path >note; sync note")
    assert "settings of" in deployment.run("doctor")
    deployment.docker(before, "pause")
    after = deployment.wait("healthy", after=before["serial"])
    assert after["primary"] != before["primary"] and deployment.client().get("kept") == 1

    for script, expected in {
        "cat note /disk/more/note /etc/app/deep/a.conf": "second path\nsecond path\ndeep",
        "cat /etc/on-hosts /proc/sys/net/core/somaxconn; hostname": "local\n777\ndb.example",
        "ulimit -Sn; ulimit -Hn; stat -c %a /start; stat -fc %T /cache": "512\n1024\n750\ntmpfs",
        "cat /proc/1/comm; id -G | grep -ow 77": "docker-init\n77",
        "grep -c backups.example /etc/hosts; grep -c 'search example' /etc/resolv.conf": "1\n1",
        "for f in /start /etc/app/new /new; do touch $f 2>/dev/null || echo no; done": "no\nno\nno",
        "grep NoNewPrivs /proc/self/status": "NoNewPrivs:\t1",
    }.items():
        assert deployment.run("shell", "--", "sh", "-c", script) == expected
    assert "token ***" in deployment.run("logs")
    facts = inspect(after)
    assert facts["Config"]["Labels"]["com.example.tier"] == "gold"
    assert facts["HostConfig"]["LogConfig"] == {"Type": "local", "Config": {"max-size": "1m"}}
    assert "IPC_LOCK" in str(facts["HostConfig"]["CapAdd"])
    assert "MKNOD" in str(facts["HostConfig"]["CapDrop"])
    published = facts["NetworkSettings"]["Ports"]["8080/tcp"]
    assert {one["HostIp"] for one in published} == {ADDRESS[after["primary"]]}
    deployment.settle()
    assert list((STATE / before["primary"] / "lib/files").iterdir()) == []

    if commit == "local":
        (here / "on-hosts").unlink()
        assert "on-hosts" in deployment.attempt("doctor").stdout


def test_a_path_that_the_container_made_a_link_is_not_followed_on_the_host(image):
    docker = ("docker", "run", "--rm", "--network=none", f"--volume={image}:/disk")
    run("docker", "volume", "create", "--driver=specreds", "--opt=format=true", image, on="host1")
    run(*docker, IMAGE, "ln", "-s", "/etc", "/disk/link", on="host1")
    result = attempt(*docker, f"--volume={image}.in.link:/part", IMAGE, "ls", "/part", on="host1")
    assert "is neither a directory nor a file" in result.stderr and not result.stdout
    run("docker", "volume", "rm", f"{image}.in.link", image, on="host1")


@pytest.mark.parametrize("kind", ["exec", "healthcheck"])
def test_a_probe_inside_the_container(deployment, name, kind):
    check = "if [ -e /tmp/hang ]; then sleep 600; fi; [ ! -e /tmp/ill ] || ! echo it is ill"
    for host in HOSTS:
        change = f"--change=HEALTHCHECK --interval=1h CMD {check}"
        run("docker", "import", change, STATE / "image.tar", name, on=host)
    service = deployment.add_service(image=name)
    service["probe"] = {"kind": kind, "interval": "100ms"}
    if kind == "exec":
        service["probe"]["command"] = ["sh", "-c", check]
    before = deployment.start()
    assert "the primary answers it" in deployment.run("doctor")
    deployment.run("shell", "--", "touch", "/tmp/ill")
    after = deployment.wait("healthy", after=before["serial"])
    assert "exited with 1: it is ill" in deployment.history()[-1]["cause"]
    if kind == "exec":
        service["probe"].update(timeout="200ms", connect_timeout="200ms")
        deployment.reload()
        deployment.run("pause")
        deployment.run("shell", "--", "touch", "/tmp/hang")
        deployment.wait_for_problem("its earlier runs have not ended")
        assert deployment.docker(after, "top").count("sleep 600; fi") <= 4


def test_a_private_registry(deployment):
    port, here = next(ports), deployment.directory
    image = f"127.0.0.1:{port}/private/db:1"
    (here / "htpasswd").write_text(HTPASSWD)
    settings = {
        "version": "0.1",
        "storage": {"filesystem": {"rootdirectory": str(here / "registry")}},
        "http": {"addr": f"127.0.0.1:{port}"},
        "auth": {"htpasswd": {"realm": "test", "path": str(here / "htpasswd")}},
    }
    (here / "registry.yml").write_text(json.dumps(settings))
    del deployment.config["host"][2:]
    for host in HOSTS[:2]:
        sandbox.spawn(host, "registry", "docker-registry", "serve", here / "registry.yml")
        wait_until("it", lambda: not attempt("curl", f"127.0.0.1:{port}", on=host).returncode)
    docker = f"docker --config {here}/docker"
    push = f"""{docker} login -u me --password-stdin 127.0.0.1:{port}
        docker tag {IMAGE} {image}; {docker} push {image}; docker rmi {image}"""
    run("sh", "-ec", push, stdin="sesame", on="host1")

    (here / "login").write_text("wrong-one\n")
    deployment.add_service(
        image=image, pull=True, registry={"user": "me", "password_file": "login"}
    )
    deployment.start_monitor()
    wait_until("a refusal", lambda: "auth" in str(sandbox.status(*deployment.options)["hosts"]))
    (here / "login").write_text("sesame\n")
    deployment.reload()
    before = deployment.wait("healthy")
    deployment.docker(before, "pause")
    assert deployment.wait("healthy", after=before["serial"])["primary"] != before["primary"]
    assert "sesame" not in deployment.log() and "wrong-one" not in deployment.log()


def test_hosts_with_names_outlast_their_name_server(deployment):
    """The sandbox's certificates have only the addresses; the tutorial's have the names."""
    names = deployment.directory / "hosts"
    names.write_text(f"{ADDRESS['host1']} host1.example\n")
    run("mount", "--bind", names, "/etc/hosts")
    try:
        del deployment.config["host"][2:]
        for host in deployment.config["host"]:
            host["address"] = f"{host['name']}.example"
        deployment.add_service()
        before = deployment.start()
        assert "FAIL  name of host2: cannot find" in deployment.attempt("doctor").stdout

        def hosts():
            return sandbox.status(*deployment.options)["hosts"]

        wait_until("the cause", lambda: "address of host2.example" in str(hosts()[1]["problems"]))
        names.write_text(f"{ADDRESS['host2']} host2.example\n")
        wait_until("host2", lambda: hosts()[1]["up"])
        names.write_text("")
        deployment.run("switchover")
        assert deployment.run("failover").endswith(before["primary"])
    finally:
        run("umount", "/etc/hosts")
