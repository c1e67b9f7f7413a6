"""A MariaDB that turns the probe down is alive."""

import os

import pytest

from lab import sandbox
from lab.campaign import harmless
from lab.clients import Mariadb
from lab.sandbox import wait_until

USER = "ALTER USER watcher "


@pytest.mark.parametrize(
    "mistake, query, words",
    [
        ("DO 1", "SELECT missing", "Unknown column"),
        ("DO 1", "SHOW BINARY LOGS", "you need (at least one of)"),
        (USER + "WITH MAX_USER_CONNECTIONS -1", "SELECT 1", "max_user_connections"),
        (USER + "WITH MAX_QUERIES_PER_HOUR 1", "SELECT 1", "max_queries_per_hour"),
        (USER + "PASSWORD EXPIRE", "SELECT 1", "You must SET PASSWORD"),
        (
            USER + "PASSWORD EXPIRE; SET GLOBAL disconnect_on_expired_password = 1",
            "SELECT 1",
            "has expired",
        ),
        (USER + "ACCOUNT LOCK", "SELECT 1", "account is locked"),
        ("SET GLOBAL require_secure_transport = 1", "SELECT 1", "refuses the probe"),
    ],
    ids=["1054", "1227", "1203", "1226", "1820", "1862", "4151", "TLS"],
)
def test_the_primary_is_left_alone_and_the_status_has_its_words(mistake, query, words):
    before, admin = sandbox.settle(), Mariadb()
    events = sandbox.history()
    admin.query("CREATE OR REPLACE USER watcher IDENTIFIED BY %s", os.environ["MYSQL_PWD"])
    probe = f'kind = "mysql"\nuser = "watcher"\npassword_file = "password"\nquery = "{query}"'
    with harmless.probe_replaced(probe):
        try:
            for statement in mistake.split(";"):
                admin.query(statement)
            now = wait_until(words, lambda: words in str(seen := sandbox.service()) and seen, 30)
        finally:
            admin.query(
                "SET GLOBAL require_secure_transport = 0, disconnect_on_expired_password = 0"
            )
    assert (now["state"], now["serial"], sandbox.history()) == ("healthy", before["serial"], events)
