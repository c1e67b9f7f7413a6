"""The campaign's checker, against a search through every order."""

import itertools
import math
import random

from lab.linearizability import Operation, first_violation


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
