"""PostgreSQL's throughput from a promotion until well after the fold."""

import json
import statistics
import subprocess
import time
from pathlib import Path
from tempfile import TemporaryDirectory

from .. import sandbox
from ..load import Ledger
from ..sandbox import STATE, Failure, Json
from .report import result

SECONDS_AFTER_THE_FOLD = 20
LONGEST_FOLD_SECONDS = 600


def after_promotion(rows: int) -> tuple[list[Json], Json]:
    before = sandbox.settle()
    with Ledger() as ledger, sandbox.unplugged(before["primary"]):
        sandbox.wait_until("the old connection to end", lambda: ledger.connections_lost)
        ledger.verify()
        sandbox.fault("crash", before["primary"])
    began = time.time()
    with TemporaryDirectory(dir=STATE) as directory:
        script = Path(directory, "script")
        # pgbench 15 crashes on a script that ends with a variable.
        script.write_text(
            f"\\set id random(1, {rows})\nUPDATE account SET balance = balance + 1 WHERE id = :id;"
        )
        command = ["pgbench", "--no-vacuum", "--client=8", "--progress=1", "--progress-timestamp"]
        with subprocess.Popen(
            [*command, f"--time={2 * LONGEST_FOLD_SECONDS}", f"--file={script}"],
            stdout=subprocess.DEVNULL,
            stderr=subprocess.PIPE,
            text=True,
        ) as pgbench:
            try:
                with subprocess.Popen(
                    ["specreds", "status", "--json", "--watch"], stdout=subprocess.PIPE, text=True
                ) as watch:
                    for line in watch.stdout or ():
                        if not json.loads(line)["services"][0]["folding"]:
                            break
                    folded = time.time() - began
                    time.sleep(SECONDS_AFTER_THE_FOLD)  # The length of the measurement.
                    watch.terminate()
            finally:
                pgbench.terminate()
            lines = pgbench.communicate()[1].splitlines()
    sandbox.fault("restart", before["primary"])
    # progress: TIME s, RATE tps, ...
    points = [
        (float(words[1]) - began, float(words[3]))
        for words in (line.split() for line in lines if line.startswith("progress:"))
    ]
    if not points:
        raise Failure(f"pgbench reported no progress: {lines[:5]}")
    phases = {
        "folding": [point for point in points if point[0] <= folded + 1],
        "folded": [point for point in points if point[0] > folded + 1],
    }
    rates = {name: [rate for _, rate in phase] for name, phase in phases.items() if phase}
    results = [
        {
            **result("throughput", "PostgreSQL after a promotion", name, "tps", samples),
            "ratio": statistics.mean(samples) / statistics.mean(rates["folded"]),
        }
        for name, samples in rates.items()
    ]
    results.append(result("throughput", "the fold under that load", "its length", "s", [folded]))
    plot = {
        "name": "throughput",
        "title": "PostgreSQL after a promotion",
        "style": "lines",
        "x_label": "seconds",
        "y_label": "transactions a second",
        "series": [{"name": name, "points": phase} for name, phase in phases.items()],
    }
    return results, plot
