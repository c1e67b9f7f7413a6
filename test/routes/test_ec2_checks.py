"""EC2 and its metadata service are a mock on loopback."""

import pytest

from support.ec2 import KEY_ID, REGION, SECRET, TOKEN, MockEc2
from support.routes import Refused


@pytest.fixture
def ec2():
    mock = MockEc2()
    mock.add_instance("i-1", "10.77.0.11")
    mock.add_instance("i-2", "10.77.0.12")
    mock.add_instance("i-far", "10.77.1.11", subnet="subnet-2")
    yield mock
    mock.server.shutdown()


@pytest.fixture
def check(ec2, route_to):
    def one(address, hosts=("i-1", "i-2")):
        route = route_to(env={})
        route.call("make", private_address=address, region=REGION, endpoint=ec2.url)
        return route.call("check", hosts=hosts)

    return one


def test_a_good_address_free_or_held(ec2, check):
    assert check("10.77.0.50") == []
    ec2.owner["10.77.0.50"] = "eni-i-2"
    assert (check("10.77.0.50"), ec2.changes) == ([], [])


@pytest.mark.parametrize(
    "address, hosts, message",
    [
        ("10.77.1.50", ["i-1"], "outside the hosts' subnet; choose .* in 10.77.0.0/24"),
        ("10.77.0.12", ["i-1"], "the primary address of eni-i-2"),
        ("10.77.0.3", ["i-1"], "AWS reserves"),
        ("10.77.0.255", ["i-1"], "AWS reserves"),
        ("10.77.0.50", ["i-1", "i-far"], "i-1 and i-far are in different subnets"),
        ("10.77.0.50", ["i-1", "i-gone"], "no network interface of instance 'i-gone'"),
    ],
)
def test_an_address_that_could_not_move(check, address, hosts, message):
    with pytest.raises(Refused, match=message):
        check(address, hosts)


def test_missing_permissions(ec2, check):
    ec2.refusals["DescribeSubnets"] = ["UnauthorizedOperation"]
    assert "allow ec2:DescribeSubnets" in check("10.77.0.50")[0]
    ec2.refusals["DescribeNetworkInterfaces"] = ["UnauthorizedOperation"]
    with pytest.raises(Refused, match="DescribeNetworkInterfaces: UnauthorizedOperation"):
        check("10.77.0.50")


def test_credentials_under_home(ec2, route_to, tmp_path):
    file, unit = tmp_path / ".aws/credentials", tmp_path / "default"
    file.parent.mkdir()
    file.write_text(
        f"[default]\naws_access_key_id={KEY_ID}\naws_secret_access_key={SECRET}\n"
        f"aws_session_token={TOKEN}\n"
    )
    fix = f"AWS_SHARED_CREDENTIALS_FILE={file}"

    def verdict(**env):
        return route_to(env=env).call("credentials", endpoint=ec2.url, unit=str(unit))

    assert verdict() == "", "the instance's role"
    assert "uses the instance's role" in verdict(HOME=str(tmp_path))
    without_role = {"HOME": str(tmp_path), "AWS_EC2_METADATA_DISABLED": "true"}
    unit.write_text(f"# {fix}\n")
    with pytest.raises(Refused, match=f"add {fix} to {unit}"):
        verdict(**without_role)
    unit.write_text(f"{fix}\n")
    assert verdict(**without_role) == ""
