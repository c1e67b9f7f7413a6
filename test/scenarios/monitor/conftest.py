import pytest

from lab.sandbox import HOSTS, run
from support.deployment import Deployment, install_image


@pytest.fixture(scope="session", autouse=True)
def hosts_for_other_groups():
    # These tests break hosts that the sandbox's own service may be on.
    run("specreds", "pause")
    for host in HOSTS:
        install_image(host)


@pytest.fixture
def deployment(name, tmp_path):
    made = Deployment(name, tmp_path)
    yield made
    made.close()
