"""PostgreSQL with a hurried operator."""

from lab import sandbox
from lab.campaign import harmless
from lab.clients import Postgres
from lab.load import Ledger
from lab.sandbox import attempt, fault, run, service, settle, wait_until


def wait_for_problem(words):
    return wait_until(words, lambda: words in str((now := service())["problems"]) and now)


def test_a_revoke_on_the_probes_user_changes_nothing_and_failovers_still_work():
    before, admin = settle(), Postgres()
    admin.query("CREATE USER watcher PASSWORD %s", (sandbox.STATE / "password").read_text().strip())
    probe = 'kind = "postgres"\nuser = "watcher"\npassword_file = "password"'
    with Ledger() as ledger, harmless.probe_replaced(probe):
        admin.query("REVOKE CONNECT ON DATABASE postgres FROM PUBLIC")
        now = wait_for_problem("permission denied for database")
        assert (now["state"], now["serial"]) == ("healthy", before["serial"])
        assert "fix: mend what the server names" in attempt("specreds", "doctor").stdout
        run("specreds", "failover", "--timeout=120")
        ledger.verify()
        Postgres().query("GRANT CONNECT ON DATABASE postgres TO PUBLIC")


def test_an_unknown_error_shows_life_but_promotes_no_backup():
    before = settle()
    probe = 'kind = "postgres"\nuser = "postgres"\npassword_file = "password"\nquery = "SELECT 1/0"'
    with harmless.probe_replaced(probe):
        now = wait_for_problem("division by zero")
        assert (now["state"], now["serial"]) == ("degraded", before["serial"])
        assert "fix: mend what the server names" in attempt("specreds", "doctor").stdout
        fault("crash", "primary")
        waiting = wait_for_problem("has not been ready for")
        assert waiting["serial"] == before["serial"] and "division by zero" in str(waiting)
    sandbox.wait_for_state("healthy", after=before["serial"])
    fault("restart", "primary")


def test_a_misspelt_library_is_named_and_repaired():
    settle()
    with Ledger() as ledger:
        Postgres().query("ALTER SYSTEM SET shared_preload_libraries = 'misspelt'")
        fault("crash", "primary")
        now = wait_for_problem('could not access file "misspelt"')
        assert now["last_exit"]["exit_code"] == 1
        wait_until("the history", lambda: "misspelt" in run("specreds", "history"))
        assert "misspelt" in attempt("specreds", "logs").stdout
        edit = ("sed", "-i", "/misspelt/d", "postgres/postgresql.auto.conf")
        run("specreds", "shell", "postgres", "--repair", "--", *edit)
        assert service()["state"] == "healthy"
        ledger.verify()
    fault("restart", "primary")
    settle()
