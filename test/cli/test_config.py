"""`specreds check-config`. These need no sandbox."""

import errno

import pytest

from lab.sandbox import BUILD, attempt

GOOD = """\
[[host]]
name = "a"
address = "127.0.0.1"
docker = "unix:///run/docker.sock"

[[service]]
name = "db"
disk = "rbd/db"

[service.container]
image = "postgres"
mount = "/data"
port = 5432

[service.probe]
kind = "tcp"
interval = "250ms"

[service.route]
kind = "haproxy"
sockets = ["/run/haproxy/admin.sock"]
backend = "db"
"""
SECOND = GOOD[GOOD.index("[[service]]") :]


@pytest.fixture
def check(tmp_path):
    def checker(content):
        path = tmp_path / "specreds.toml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return attempt(BUILD / "bin/specreds", "check-config", path, timeout=60)

    return checker


@pytest.mark.parametrize(
    "content",
    [GOOD, "\ufeff" + GOOD, GOOD.replace("\n", "\r\n"), GOOD.rstrip(), "# café\n" + GOOD]
    + [
        GOOD.replace("250ms", spelt)
        for spelt in ("250 ms", "0.25s", " 0.25 Seconds", "250\u00a0MS")
    ],
    ids=range(9),
)
def test_files_as_people_write_them(check, content):
    assert "probed every 250 ms" in check(content).stdout


@pytest.mark.parametrize(
    "old, new, message",
    [
        (
            "interval",
            "intervall",
            ":17: service.probe.intervall is not a known key here; did you mean 'interval'?",
        ),
        (
            "[service.probe]",
            "[service.prob]",
            ":15: service.prob is not a known key here; did you mean 'probe'?",
        ),
        (
            '"tcp"',
            '"Postgresql"',
            ":16: service.probe.kind cannot be 'Postgresql'; did you mean 'postgres'?",
        ),
        ('"250ms"', "250", ":17: service.probe.interval must be a number with its unit"),
        ('"250ms"', '"0,25s"', ":17: service.probe.interval must be a number with its unit"),
        ('"250ms"', "250ms", ":17: not valid TOML"),
        ('"250ms"', '"999999999999h"', ":17: service.probe.interval must be from 10ms to 3600s"),
        ("5432", '5432\nmemory = "6000T"', ":14: service.container.memory must be at most 1024"),
        ('"250ms"', '"1ms"', ":17: service.probe.interval must be from 10ms to 3600s"),
        (
            'kind = "tcp"',
            'kind = "http"\nconnect_timeout = "2s"',
            ":17: service.probe.connect_timeout must be from 10ms to 1s",
        ),
        (
            "5432",
            '"5432x"',
            ":13: service.container.port must be a whole number from 1 to 65535",
        ),
        ('mount = "/data"\n', "", ":10: service.container.mount is missing"),
        ("[[host]]", "[host]", ":1: host must be written [[host]]"),
        ('"127.0.0.1"', '"10.0.0.256"', ":3: host.address must be an IPv4 address or a DNS name"),
        (
            "unix:///run/docker.sock",
            "tcp://127.0.0.1:2375",
            ":4: host.docker is over TCP, which needs mutual TLS",
        ),
        ('"rbd/db"', '"db"', ':8: service.disk must name its pool, such as "rbd/db"'),
        (
            '"rbd/db"',
            '"rbd/db"\nmount_options = "noload"',
            ":9: service.mount_options is not usable: the mount option noload is not safe",
        ),
        (
            '"rbd/db"',
            '"rbd/db"\nhost_labels = ["ssd"]',
            ":9: service.host_labels has no host to run on",
        ),
        ('"rbd/db"', '"rbd/db"\nstart_early = "maybe"', ":9: service.start_early must be true or"),
        (
            'backend = "db"',
            'backend = "db; shutdown frontend x"',
            ":22: service.route.backend must be up to 63 letters",
        ),
        (
            "port = 5432",
            'port = 5432\nenv_files = { A = "absent" }',
            ":14: service.container.env_files.A is not usable: cannot open",
        ),
        (
            'backend = "db"\n',
            'backend = "db"\n' + SECOND.replace('name = "db"', 'name = "two"'),
            ":25: service.disk repeats the disk rbd/db",
        ),
        (
            'backend = "db"\n',
            'backend = "db"\n' + SECOND.replace("db", "two"),
            "host_port repeats the host port 5432, which 'db' has",
        ),
    ],
    ids=range(23),
)
def test_mistakes_get_the_line_the_cause_and_a_suggestion(check, old, new, message):
    result = check(GOOD.replace(old, new))
    assert (result.returncode, "specreds.toml:" in result.stderr, message in result.stderr) == (
        errno.EINVAL,
        True,
        True,
    ), result.stderr


def test_a_number_in_quotes_is_a_number_and_a_host_may_be_a_name(check):
    more = (
        '"5432"\nhost_port = " 6543"\ncpus = "1.5"\nextra_ports = ["9187"]\nenv = { WORKERS = 4 }'
    )
    result = check(GOOD.replace("5432", more).replace('"127.0.0.1"', '"db-1.example"'))
    assert "port 6543" in result.stdout, result.stderr


@pytest.mark.parametrize(
    "line, message",
    [
        ("privileged = true", "privileged is refused, because a privileged backup could get round"),
        ('network_mode = "host"', "so that a backup can be held"),
        ('restart = "always"', "only the monitor may start an instance"),
        ('volumes = ["a:/b"]', "use paths for data, and files for settings"),
        ('cap_add = ["cap_net_admin"]', "with NET_ADMIN a backup could get round the hold"),
        ('tmpfs = ["/data/pg_wal:size=1g"]', "among the data, and a failover would lose it"),
        ('tmpfs = ["/data/"]', "/data, which is mounted twice"),
        ('paths = { "/a" = "../b" }', "must name a directory in the disk's root"),
        ('paths = { "a" = "b" }', "must be a plain absolute path"),
        ('files = { "/a" = "absent" }', "files./a is not usable: cannot read"),
        ('files = { "/a" = "/dev/null" }', "is neither a file nor a directory"),
        ('files = { "/a" = "/bin/bash" }', "put large ones in host_files"),
        ('host_files = { "/s" = "/var/run/docker.sock" }', "through which a held backup could act"),
        ('host_files = { "/s" = "/etc/.." }', "through which a held backup could act"),
        ('labels = { "specreds.service" = "x" }', "the monitor knows its containers by such"),
        ('labels = { com.example.tier = "x" }', "a key with dots in it needs quotes"),
        ('sysctls = { "vm.overcommit_memory" = 1 }', "set it on every host instead"),
        ("ulimits = { nofiles = 1 }", "did you mean 'nofile'?"),
        ('ulimits = { nofile = "9:8" }', "has a soft limit above its hard one"),
        ('security_options = ["systempaths=unconfined"]', "cannot have 'systempaths'"),
        ('publish_on = "127.0.0.1"', "because the service moves between hosts"),
        ('dns = ["ns.example"]', "dns must list IP addresses"),
        ('registry = { user = "me" }', "registry.password_file is missing"),
        ('command = ["a", { file = "absent" }]', "command.file is not usable: cannot open"),
    ],
    ids=range(24),
)
def test_container_settings_that_are_wrong_or_unsafe_get_the_reason(check, line, message):
    result = check(GOOD.replace("port = 5432", f"port = 5432\n{line}"))
    assert result.returncode == errno.EINVAL and ":14: " in result.stderr, result.stderr
    assert message in result.stderr


@pytest.mark.parametrize(
    "content, message",
    [
        (GOOD.encode("utf-16"), ":1: the file is UTF-16"),
        ((GOOD + "# café\n").encode("cp1252"), ":23: this is not UTF-8"),
        ("", "host is missing, because the file is empty"),
        ("[ceph]\n", "host is missing; add a [[host]], or [ec2] with a pool_tag"),
        ("# x\n" * 2_000_000, "over the limit of 4194304 bytes"),
        ("a." * 100_000 + "a = 1", ":1: the line is over the limit of 8192 bytes"),
        ("a." * 4000 + "a = 1", "is not a known key"),
        ("a = " + "[\n" * 100_000, "maximum nested value depth of 256"),
    ],
    ids=range(8),
)
def test_other_encodings_and_oversized_input_are_refused(check, content, message):
    result = check(content)
    assert (
        result.returncode in (errno.EINVAL, errno.EFBIG) and message in result.stderr
    ), result.stderr


SITES = (
    GOOD.replace('disk = "rbd/db"', 'disk = "rbd/db"\ncommit = "remote-pipelined"')
    + SECOND.replace("db", "web")
    .replace("5432", "80")
    .replace("disk", 'commit = "remote-pipelined"\ndisk')
    + """
[second_site]
conf = "second.conf"

[[host]]
name = "b"
address = "127.0.0.2"
docker = "unix:///run/other.sock"
site = "second"

[[group]]
services = ["db", "web"]
inside = ["127.0.0.9", "127.0.0.8:80"]
"""
)


@pytest.mark.parametrize(
    "old, new, message",
    [
        ("", "", "remote-pipelined"),
        ('"remote-pipelined"', '"remote_pipelined"', "did you mean 'remote-pipelined'?"),
        ('"remote-pipelined"', '"remote-sync"', "has 'db', which needs commit = "),
        ('"remote-pipelined"', '"local"\nunprotected_after = "5s"', "needs a remote commit mode"),
        ("commit", 'unprotected_after = "5s"\ncommit', "needs the same unprotected_after"),
        ('site = "second"', "", "service.commit needs a [second_site], and a [[host]]"),
        ('[second_site]\nconf = "second.conf"', "", "host.site needs a [second_site]"),
        ('conf = "second.conf"', "", "second_site.conf must name the ceph.conf of another"),
        ("port = 80", "port = 25432", "repeats the host port 25432"),
        ("port = 80", "port = 50000", "service.container.probe_port is missing"),
        ('"web"]', '"db"]', "has 'db', which is in a group already"),
        ('"web"]', '"www"]', "has 'www', which is not a service"),
        ("127.0.0.9", "127.0.0.9 -j ACCEPT", "is neither IPV4 nor IPV4:PORT"),
    ],
    ids=range(13),
)
def test_sites_and_groups(check, old, new, message):
    result = check(SITES.replace(old, new, 1))
    assert message in (result.stderr if old else result.stdout), result.stderr
