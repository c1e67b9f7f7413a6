"""A short slice of tools/campaign. It leaves the service stopped."""

from argparse import Namespace

from lab.campaign import campaign


def test_a_few_rounds(capsys):
    campaign(Namespace(seed=1, promotions=2, aborts=3, disasters=0, minutes=10))
    assert "operations are linearizable" in capsys.readouterr().out
