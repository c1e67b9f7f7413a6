"""Results in the format of `specreds bench`."""

import json
import statistics
from pathlib import Path
from typing import Optional, Sequence

from ..sandbox import STATE, Json, run


def result(
    measure: str,
    case: str,
    contender: str,
    unit: str,
    samples: Sequence[float],
    baseline: Sequence[float] = (),
) -> Json:
    """A ratio is to the baseline of the same round, since the machine's speed drifts."""
    ratios = [own / other for own, other in zip(samples, baseline)]
    row = {
        "measure": measure,
        "case": case,
        "contender": contender,
        "unit": unit,
        "samples": len(samples),
        "median": statistics.median(samples),
        "least": min(samples),
        "most": max(samples),
        "ratio": statistics.median(ratios) if ratios else None,
    }
    return {**row, "least_ratio": min(ratios), "most_ratio": max(ratios)} if ratios else row


def show(report: Json, name: str, directory: Optional[Path]) -> None:
    path = (directory or STATE) / f"{name}.json"
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps({"version": 1, **report}) + "\n")
    print(run("specreds", "bench", "show", path, "--output", path.parent))


def rotated(items: Sequence[str], by: int) -> list[str]:
    """So that contenders take turns at going first."""
    return [items[(by + i) % len(items)] for i in range(len(items))]
