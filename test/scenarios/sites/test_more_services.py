"""Groups, and the modes that the sandbox's own service is not in."""

import errno
import json
from concurrent.futures import wait
from functools import partial

import pytest

from lab import sandbox, sites
from lab.load import Ledger
from lab.nemesis import node_fault, partitioned
from lab.sandbox import Failure, attempt, run, wait_until
from lab.services import CONFIG, reload_monitors


def log_of(name, on=None):
    return "specreds_log." + json.loads(run("rbd", "info", "--format=json", name, on=on))["id"]


def test_a_group_replies_and_recovers_as_one(services, threads):
    front, back = services.add_chain("tier", "remote-pipelined", tiers=2)
    services.start()
    hosts = {name: sandbox.service(name)["primary"] for name in (front, back)}
    assert hosts[front] != hosts[back]
    services.sqlite(front).put("acknowledged", 1)
    warning = attempt("specreds", "snapshot", "create", front, "alone").stderr
    assert f"those of {back} are of different moments" in warning

    def replica_head(name):
        log = log_of(name, "storage2")
        return run("rados", "-p", "rbd", "getxattr", log, "specreds.head", on="storage2")

    # Members talk only while their leases last, so each write has to follow its partition at once.
    client, behind = services.sqlite(front), services.behind_the_gate(front)
    asker, reader = services.behind_the_gate(front), services.behind_the_gate(front)

    # Only the back's writes cannot leave the site. The members talk, and the client hears nothing.
    run("specreds", "pause", back)  # Or it would be moved to a host that reaches the other site.
    with partitioned(hosts[back], ("storage2",), ("output",)):
        write = threads.submit(client.put, "held", 2)
        wait_until("the back to have it", lambda: services.behind_the_gate(back).get("held"))
        sites.wait_for_replica("waiting", back)
        assert sandbox.service(front)["replication"]["lag_bytes"] == 0 and not write.done()
    write.result(60)
    run("specreds", "resume", back)
    services.settle()

    # Now only the front's cannot. The back's write gets to the other site without its cause.
    before = replica_head(back)
    with partitioned(hosts[front], ("storage2",), ("output",)):
        threads.submit(behind.put, "effect", 3)
        wait_until("the back to have it", lambda: services.behind_the_gate(back).get("effect"))
        wait_until("its write to be shipped", lambda: replica_head(back) != before)
        with node_fault("cut", "link"):
            run("specreds", "failover", back, "--to-site")
            for name in (front, back):
                wait_until(
                    name,
                    lambda: (now := sandbox.service(name))["site"] == "second"
                    and now["state"] == "healthy",
                )

            # The deposed front lives on, and `inside` now leads to the promoted back.
            stale = threads.submit(asker.put, "stale", 4)
            wait_until("the deposed front to have it", lambda: reader.get("stale"))
            assert not wait([stale], 2).done
            for name in (front, back):
                assert services.sqlite(name).keys() == {"acknowledged", "held"}
    services.sqlite(front).put("afterwards", 5)
    assert services.sqlite(back).keys() == {"acknowledged", "held", "afterwards"}


def test_only_remote_async_loses_writes_and_not_in_a_switchover(services, threads):
    modes = {"sync": "remote-sync", "async": "remote-async", "planned": "remote-async"}
    for name, mode in modes.items():
        services.add(name, "sqlite", mode)
    services.start()
    ledgers = {name: Ledger(partial(services.sqlite, name)) for name in modes}
    with ledgers["sync"], ledgers["async"], ledgers["planned"], node_fault("cut", "link"):
        ledgers["async"].wait_for_rows()
        ledgers["planned"].wait_for_rows()
        verbs = {"sync": "failover", "async": "failover", "planned": "switchover"}
        list(threads.map(lambda name: run("specreds", verbs[name], name, "--to-site"), verbs))
        ledgers["sync"].verify()
        ledgers["planned"].verify()
        with pytest.raises(Failure, match="acknowledged rows are lost"):
            ledgers["async"].verify()


def test_an_image_of_the_same_name_at_the_other_site_is_left_alone(services):
    run("sh", "-c", "echo precious | rbd import --no-progress - taken", on="storage2")
    services.add("taken", "sqlite", "remote-pipelined")
    services.start(settle=False)
    wait_until(
        "the problem", lambda: "is not a replica of this disk" in run("specreds", "status", "taken")
    )
    sandbox.wait_for_state("healthy", "taken")
    services.sqlite("taken").put("served", 1)
    refusal = attempt("specreds", "failover", "taken", "--to-site")
    assert refusal.returncode == errno.ENODATA and "has no replica" in refusal.stderr
    assert run("rbd", "export", "--no-progress", "taken", "-", on="storage2") == "precious"


def test_local_pipelined_fails_over_and_goes_back_to_local(services):
    services.add("piped", "sqlite", "local-pipelined")
    services.start()
    before = sandbox.service("piped")
    assert "no replica at another" in attempt("specreds", "failover", "piped", "--to-site").stderr
    with Ledger(partial(services.sqlite, "piped")) as ledger:
        run("specreds", "failover", "piped")
        ledger.verify()
        CONFIG.write_text(CONFIG.read_text().replace('"local-pipelined"', '"local"'))
        reload_monitors()
        # A child that finds a log, and then a parent that ends it.
        for verb in ("failover", "switchover"):
            wait_until(verb, lambda: attempt("specreds", verb, "piped").returncode == 0)
            ledger.verify()
    assert sandbox.service("piped")["serial"] >= before["serial"] + 3
    assert log_of("piped") not in run("rados", "-p", "rbd", "ls").split()
    services.sqlite("piped").check_integrity()


def test_an_interrupted_switchover_is_finished_or_taken_back(services):
    services.add("moved", "sqlite", "remote-async")
    services.start()

    def begin_switchover(storage):
        """Its first step."""
        xattr = (log_of("moved", storage), "specreds.log")
        record = json.loads(run("rados", "-p", "rbd", "getxattr", *xattr, on=storage))
        deposed = json.dumps({**record, "role": "deposed"})
        run("rados", "-p", "rbd", "setxattr", *xattr, deposed, on=storage)

    with Ledger(partial(services.sqlite, "moved")) as ledger:
        begin_switchover("storage")
        wait_until("the monitors to finish it", lambda: ledger.connections_lost)
        ledger.verify()
        assert sites.settle("moved")["site"] == "second"

        assert (
            "was not deposed"
            in attempt("specreds", "failover", "moved", "--to-site", "--force").stderr
        )
        with node_fault("cut", "link"):
            begin_switchover("storage2")
            run("specreds", "failover", "moved", "--to-site", "--force")
            ledger.verify()
        assert sites.settle("moved")["site"] == "second"
