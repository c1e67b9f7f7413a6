"""A short slice of tools/campaign. It leaves the service stopped."""

import re

from lab.campaign import harmless
from lab.campaign.main import campaign, parse
from lab.crowd import EVERYONE


def test_each_harmless_fault_and_a_few_rounds(capsys):
    faults = [f"--fault={name}" for name in (*harmless.FAULTS, "application kill", "late writes")]
    campaign(parse(["--seed=1", "--promotions=2", "--speculations=10", "--minutes=10", *faults]))
    output = capsys.readouterr().out
    assert "operations are linearizable" in output
    for person in EVERYONE:
        assert re.search(rf"[:,] {person.name} [1-9]", output), "it was never answered"
