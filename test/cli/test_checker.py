"""The campaign's checkers. That of linearizability is held against a search through every order."""

import itertools
import math
import random

import pytest

from lab.linearizability import Operation, first_violation
from lab.sandbox import Failure
from lab.campaign.witness import (
    FALSE_ALARM,
    FALSE_HEALTH,
    RETURN,
    Round,
    Sample,
    false_health,
    judge,
)


def some_order_works(history):
    for order in itertools.permutations(history):
        if any(later.ended < earlier.began for earlier, later in itertools.combinations(order, 2)):
            continue
        value = None
        for operation in order:
            if not operation.is_write and operation.value != value:
                break
            value = operation.value
        else:
            return True
    return False


def test_it_agrees_with_brute_force():
    dice = random.Random(1)
    verdicts = []
    for _ in range(3000):
        history = []
        for number in range(dice.randint(1, 5)):
            began, is_write = dice.uniform(0, 10), number < 2 or dice.random() < 0.3
            ended = math.inf if is_write and dice.random() < 0.2 else began + dice.uniform(0, 4)
            history.append(
                Operation(
                    "k",
                    is_write,
                    number if is_write else dice.choice([None, 0, 1, 1]),
                    began,
                    ended,
                )
            )
        verdicts.append(some_order_works(history))
        assert (first_violation(history) is None) == verdicts[-1], history
    assert 500 < sum(verdicts) < 2500


def said(*stretches):
    """One sample a second, for each state and its number of seconds. None is no answer."""
    states = [state for state, seconds in stretches for _ in range(seconds)]
    return [Sample(at, state) for at, state in enumerate(states) if state]


def test_a_good_round_gives_its_figures():
    samples = said(("healthy", 3), ("speculating", 7), ("healthy", 2))
    figures = judge(Round("crash", due=1, proof_from=5, mended=7), samples, [0, 6, 8, 9, 10, 11])
    assert figures == {RETURN: 5, FALSE_HEALTH: 1, FALSE_ALARM: 2}


@pytest.mark.parametrize("commits", [[70], [1.5, 70], [1.5], []])
def test_a_late_return_is_caught_whatever_the_old_primary_still_answered(commits):
    samples = said(("speculating", 70), ("healthy", 2))
    with pytest.raises(Failure, match=RETURN):
        judge(Round("crash", due=1, proof_from=5, mended=70), samples, commits)


def test_healthy_with_no_commits_is_caught():
    with pytest.raises(Failure, match=f"stall: 18.0 s {FALSE_HEALTH}"):
        judge(Round("stall", 20, 20, 20), said(("healthy", 22)), [0.5, 20])


@pytest.mark.parametrize(
    "samples, commits, seconds",
    [
        (said(("healthy", 30)), [], 29),
        (said(("healthy", 30)), [9.5, 19.5], 9),
        (said(("healthy", 10), ("degraded", 1), ("healthy", 12)), [], 11),
        (said(("healthy", 4), (None, 20), ("healthy", 3)), [], 3),
        (said(("healthy", 4), (None, 2), ("healthy", 3)), [], 8),
        (said(("degraded", 30)), [], 0),
    ],
)
def test_a_commit_another_state_or_a_silence_ends_false_health(samples, commits, seconds):
    assert false_health(samples, commits) == seconds


@pytest.mark.parametrize("ending", ["healthy", "degraded"])
def test_a_status_that_stays_bad_after_the_mending_is_caught(ending):
    samples = said(("healthy", 2), ("degraded", 60), (ending, 1))
    with pytest.raises(Failure, match=FALSE_ALARM):
        judge(Round("cut", 5, 5, 5), samples, list(range(6, 63)))
