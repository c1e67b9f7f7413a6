"""Only the primary's host loses the other site."""

from lab import link, sandbox, sites
from lab.load import Ledger
from lab.nemesis import partitioned
from lab.sandbox import HOSTS, wait_until


def cut_off_hosts():
    hosts = sandbox.status()["hosts"]
    return {host["name"] for host in hosts if "other site" in " ".join(host["problems"])}


def test_a_host_that_alone_has_lost_the_other_site_is_left():
    before = sites.settle()
    assert before["site"] == "first"
    spare, reaching = (host for host in HOSTS if host != before["primary"])
    with Ledger() as ledger:
        # The spare would be the first choice. It still reaches the other site's Ceph monitor.
        rule = f"ip daddr {sandbox.ADDRESS['storage2']} tcp dport != 3300 drop"
        chain = f"chain osds {{ type filter hook output priority 0; {rule}; }}"
        sandbox.run("nft", f"table ip partition {{ {chain}; }}", on=spare)
        try:
            with partitioned(before["primary"], ("storage2",), ("input",)):
                with link.one_way_cut("first"):
                    wait_until("every host to say so", lambda: cut_off_hosts() >= set(HOSTS))
                    wait_until(
                        "the status to name the cause",
                        lambda: "no free host" in " ".join(sandbox.service()["problems"]),
                    )
                    assert sandbox.service()["serial"] == before["serial"]
                moved = sandbox.wait_for_state("healthy", after=before["serial"], seconds=60)
                assert (moved["primary"], moved["serial"]) == (reaching, before["serial"] + 1)
                ledger.verify()
                assert sites.settle()["replication"]["state"] == "protected"
                assert cut_off_hosts() & set(HOSTS) == {before["primary"], spare}
        finally:
            sandbox.reconnect(spare)
    event = sandbox.wait_for_event("failover", "sqlite", after=before["serial"])
    assert event["final"] and event["cause"] == "its host alone cannot reach the other site"
    wait_until("the hosts to reach it again", lambda: not cut_off_hosts())
