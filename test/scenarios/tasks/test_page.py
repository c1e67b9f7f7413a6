"""The status page, in a real browser."""

import html
import re

from lab.sandbox import attempt, run, wait_until

MARKUP = "<img src=x onerror=\"document.title='broken'\"></td>"


def page(url, profile):
    options = ("--headless", "--no-sandbox", "--disable-gpu", "--disable-background-networking")
    shown = run(
        "chromium",
        *options,
        f"--user-data-dir={profile}",
        "--virtual-time-budget=900",
        "--dump-dom",
        url,
    )
    return shown[: shown.index("<script>")]


def test_it_shows_services_hosts_and_events_with_users_text_as_text(deployment):
    url, profile = deployment.serve_web(), deployment.directory / "profile"
    service = deployment.add_service()
    before = deployment.start()
    deployment.docker(before, "pause")
    after = deployment.wait("healthy", after=before["serial"])
    service["container"]["command"] = ["sh", "-c", 'echo "$0"; exit 1', MARKUP]
    deployment.write()
    deployment.attempt("drill")
    deployment.replace_leader()  # The next one has to read the events from Ceph.
    deployment.wait_for_problem("its last drill failed")
    wait_until("its space", lambda: deployment.service()["space"])

    shown = page(url, profile)
    assert "<title>SpecREDS</title>" in shown and "<img" not in shown
    rows = [
        [
            html.unescape(re.sub("<.*?>", "", cell))
            for cell in re.findall("<td>(.*?)</td>", row, re.S)
        ]
        for row in shown.split("<tr>")
    ]
    [row] = [row for row in rows if row[:1] == [before["name"]]]
    assert row[1].startswith("healthy") and row[2] == after["primary"] and "MiB of" in row[4]
    assert row[6] == "failed" and MARKUP in row[7]
    assert [row[:2] for row in rows if len(row) == 5] == [[f"host{n}", "up"] for n in (1, 2, 3)]
    [failover] = [row for row in shown.split("<tr>") if "<td>failover</td>" in row]
    phases = re.findall(r'class="(\w+)" title="[^"]*" style="width: [\d.]+%', failover)
    assert phases == ["detection", "super", "start", "recovery", "switch"]

    assert "default-src 'none'" in run("curl", "--silent", "--include", url)
    assert attempt("curl", "--fail", "--data", "x", url).returncode != 0
