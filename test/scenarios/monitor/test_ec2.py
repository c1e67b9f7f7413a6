"""EC2 is a mock here. The hosts behind its instances are the sandbox's."""

import os

import pytest

from lab.sandbox import ADDRESS, attempt
from support.ec2 import KEY_ID, REGION, SECRET, TOKEN, MockEc2


@pytest.fixture
def ec2(deployment, monkeypatch):
    for variable in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(variable)
    monkeypatch.setenv("HOME", str(deployment.directory))
    mock = MockEc2()
    mock.add_instance("i-1", ADDRESS["host1"], pool="db & co", **{"specreds:labels": "fast, big"})
    mock.add_instance("i-other", ADDRESS["host3"], pool="web")
    mock.add_instance("i-slow", "10.77.0.99", "stopped", pool="db & co")
    mock.add_instance(
        "i-2", ADDRESS["host2"], "stopped", pool="db & co", **{"specreds:labels": "fast"}
    )
    deployment.config["host"] = []
    deployment.config["ec2"] = {
        "region": REGION,
        "endpoint": mock.url,
        "metadata_endpoint": mock.url,
        "pool_tag": "pool=db & co",
    }
    yield mock
    mock.server.shutdown()


@pytest.mark.parametrize(
    "key, thing, action",
    [
        ("allocation_id", "eipalloc-1", "AssociateAddress"),
        ("private_address", "10.77.0.50", "AssignPrivateIpAddresses"),
    ],
)
def test_a_spare_is_started_and_the_address_follows(deployment, ec2, key, thing, action):
    deployment.add_service().update(host_labels=["fast"], route={"kind": "ec2", key: thing})
    before = deployment.start()
    assert (before["primary"], ec2.owner, "StartInstances" in ec2.calls) == (
        "i-1",
        {thing: "eni-i-1"},
        False,
    )

    ec2.refusals[action] = ["RequestLimitExceeded"] * 2 + ["UnauthorizedOperation"] * 1000
    deployment.docker({**before, "primary": "host1"}, "pause")
    waiting = deployment.wait_for_problem(
        f"cannot route clients: EC2 {action}: UnauthorizedOperation"
    )
    assert (waiting["state"], waiting["primary"]) == ("switching", "i-2")
    assert "RequestLimitExceeded" not in deployment.log(), "throttling is waited out"
    ec2.refusals.clear()
    assert deployment.wait("healthy")["serial"] == waiting["serial"]
    assert ec2.owner == {thing: "eni-i-2"}, "it waits until the address has moved"
    assert (ec2.calls.count("StartInstances"), ec2.instances["i-slow"]["state"]) == (1, "stopped")
    assert SECRET not in deployment.log() and TOKEN not in deployment.log()

    # A stale leader's requests may arrive at any time. Here they all come again, the oldest last.
    assert len(ec2.changes) > 3
    for request in ec2.changes[::-1]:
        assert ec2.serve(*request)[0] == 400
    assert (ec2.owner, ec2.moving) == ({thing: "eni-i-2"}, {})


def test_each_source_of_credentials(deployment, ec2):
    file = deployment.directory / "credentials"
    file.write_text(
        f"[default]\naws_access_key_id=wrong\n\n[db]\r\naws_access_key_id = {KEY_ID}\r\n"
        f"aws_secret_access_key = {SECRET}\r\naws_session_token = {TOKEN}\r\n"
    )
    variables = {
        "AWS_ACCESS_KEY_ID": KEY_ID,
        "AWS_SECRET_ACCESS_KEY": SECRET,
        "AWS_SESSION_TOKEN": TOKEN,
    }
    deployment.write()

    def verdict(env):
        output = attempt(
            "specreds",
            "doctor",
            *deployment.options,
            env={"AWS_EC2_METADATA_DISABLED": "true", **env},
        ).stdout
        return next(line for line in output.splitlines() if "EC2 pool" in line)

    for env in (
        variables,
        {"AWS_SHARED_CREDENTIALS_FILE": str(file), "AWS_PROFILE": "db"},
        {
            "AWS_CONTAINER_CREDENTIALS_FULL_URI": f"{ec2.url}/container",
            "AWS_CONTAINER_AUTHORIZATION_TOKEN": "container-token",
        },
        {"AWS_EC2_METADATA_DISABLED": "false"},
    ):
        assert verdict(env) == "ok    EC2 pool: 3 instances"
    assert "AuthFailure" in verdict({**variables, "AWS_SECRET_ACCESS_KEY": "wrong"})
    assert "no AWS credentials" in verdict({})
