import signal
import socket

import pytest

from lab.clients import ERRORS
from lab.processes import freeze
from lab.sandbox import ADDRESS, wait_until
from support.deployment import Haproxy


def answers(haproxy, name):
    try:
        return haproxy.client(name).get("kept") == 1
    except ERRORS:
        return False


def test_several_haproxies(deployment):
    first, second = deployment.haproxy, Haproxy(deployment.directory, deployment.names)
    deployment.haproxies.append(second)
    service = deployment.add_service()
    service["route"]["sockets"].append(second.socket)
    name = service["name"]
    status = deployment.start()
    first.client(name).put("kept", 1)

    # One that is not running holds nothing up, and learns the choice when it is back.
    second.stop()
    deployment.docker(status, "pause")
    status = deployment.wait("healthy", after=status["serial"])
    assert second.socket in status["problems"][0]
    second.start()
    wait_until("the restarted HAProxy", lambda: answers(second, name))

    # One that hangs may still have sessions to the old primary, so the new one stays hidden.
    deployment.settle()
    session = second.client(name)
    session.get("kept")
    freeze(second.process.pid)
    deployment.docker(status, "pause")
    deployment.wait("switching", after=status["serial"])
    deployment.wait_for_problem(f"cannot route clients: HAProxy at {second.socket}")
    assert not answers(first, name)
    service["route"]["give_up_after"] = "1s"
    deployment.reload()
    wait_until("the other HAProxy", lambda: answers(first, name))
    second.process.send_signal(signal.SIGCONT)
    wait_until("the hung HAProxy", lambda: answers(second, name))
    with pytest.raises(ERRORS):
        session.get("kept")


def test_a_client_that_gave_up_holds_up_no_failover(deployment):
    name = deployment.add_service()["name"]
    haproxy = deployment.haproxy
    before = deployment.start()
    haproxy.client(name).put("kept", 1)
    deployment.docker(before, "pause")
    with socket.create_connection(("127.0.0.1", haproxy.ports[name]), timeout=0.5) as client:
        client.sendall(b"GET /health HTTP/1.1\r\n\r\n")
        with pytest.raises(TimeoutError):
            client.recv(1)
    deployment.wait("healthy", after=before["serial"])
    assert answers(haproxy, name)


def test_a_command_is_retried_and_the_promotion_stands(deployment):
    calls, broken, script = (deployment.directory / file for file in ("calls", "broken", "route"))
    script.write_text(
        f"""#!/bin/sh
        [ ! -e {broken} ] || {{ echo "the switch is on fire" >&2; exit 3; }}
        echo "$SPECREDS_ACTION $SPECREDS_SERIAL $SPECREDS_ADDRESS:$SPECREDS_PORT $1" >>{calls}
    """
    )
    script.chmod(0o755)
    service = deployment.add_service()
    service["route"] = {"kind": "command", "command": ["./route", "$(not run); *"]}
    service["probe"] = {
        "kind": "command",
        "command": ["sh", "-c", 'curl -sf "$SPECREDS_ADDRESS:$SPECREDS_PORT/health"'],
    }
    before = deployment.start()
    broken.touch()
    deployment.docker(before, "pause")
    deployment.wait("switching", after=before["serial"])
    waiting = deployment.wait_for_problem("exited with 3: the switch is on fire")
    broken.unlink()
    assert deployment.wait("healthy")["serial"] == waiting["serial"]
    where = f"{waiting['serial']} {ADDRESS[waiting['primary']]}:{service['container']['host_port']} $(not run); *"
    assert calls.read_text().splitlines()[-2:] == [f"cut {where}", f"route {where}"]


def test_a_leftover_backup_server_is_named_and_holds_no_failover_up(deployment):
    haproxy = deployment.haproxy
    haproxy.stop()
    line = " server primary 127.0.0.1:1 disabled\n"
    haproxy.config.write_text(
        haproxy.config.read_text().replace(line, f"{line} server sorry 127.0.0.1:2 backup\n")
    )
    haproxy.start()
    del deployment.config["host"][2:]
    deployment.add_service()
    status = deployment.start()
    deployment.wait_for_problem("remove the line 'server sorry")
    for _ in range(2):
        deployment.docker(status, "pause")
        status = deployment.wait("healthy", after=status["serial"])
