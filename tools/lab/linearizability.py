"""Decides whether a history of reads and writes could have come from one register for each key.

Every write has its own value, so each read names the write that it saw. Then there is no need to
search: a write and its reads form a group, and the history is linearizable exactly if the groups
can be put in order (Gibbons and Korach's zones).
"""

import bisect
import math
from collections import defaultdict
from typing import Iterable, NamedTuple, Optional


class Operation(NamedTuple):
    key: str
    is_write: bool
    value: Optional[int]  # None is what a key holds at first.
    began: float
    ended: float  # Infinite for a write whose outcome is unknown.


def first_violation(history: Iterable[Operation]) -> Optional[str]:
    groups: dict[str, dict[Optional[int], list[Operation]]] = defaultdict(lambda: defaultdict(list))
    for operation in history:
        groups[operation.key][operation.value].append(operation)
    for key, by_value in groups.items():
        by_value[None].append(Operation(key, True, None, -math.inf, -math.inf))
        if violation := _check_register(by_value):
            return f"{key}: {violation}"
    return None


def _check_register(by_value: dict[Optional[int], list[Operation]]) -> Optional[str]:
    held = []  # The register must hold the value for all of this time...
    fleeting = []  # ...or at some moment of it.
    for value, group in by_value.items():
        first_end = min(operation.ended for operation in group)
        last_start = max(operation.began for operation in group)
        if not any(operation.is_write and operation.began <= first_end for operation in group):
            return f"{value} was read before anyone wrote it"
        if first_end < last_start:
            held.append((first_end, last_start, str(value)))
        else:
            fleeting.append((last_start, first_end, str(value)))

    held.sort()
    for earlier, later in zip(held, held[1:]):
        if later[0] < earlier[1]:
            return f"{earlier[2]} was seen at {earlier[1]:.3f}, after {later[2]} at {later[0]:.3f}"
    for start, end, name in fleeting:
        index = bisect.bisect_left(held, (start,)) - 1
        if index >= 0 and end < held[index][1]:
            return f"{held[index][2]} was seen at {held[index][1]:.3f}, after {name} at {end:.3f}"
    return None
