"""That the benchmarks run and clean up. No test looks at a speed."""

import errno
import json
from xml.etree import ElementTree

from lab.sandbox import attempt, run
from support.disks import write_device


def bench(*words):
    results = json.loads(run("specreds", "bench", *words, "--rounds=1", "--json"))["results"]
    assert "specreds-bench" not in run("rbd", "ls")
    assert all(row["median"] > 0 for row in results)
    return results


def test_a_recorded_trace_is_replayed_and_plotted(image, tmp_path):
    trace = tmp_path / "it's mine.iolog"
    device = run("rbd", "map", "-t", "specreds", image, env={"SPECREDS_TRACE": str(trace)})
    run("dd", f"if={device}", "of=/dev/null", "bs=4k", "count=20", "iflag=direct")
    write_device(device, b"x" * 4096, 1 << 20)
    run("rbd", "unmap", device)
    assert " disk write 1048576 4096\n" in trace.read_text()
    again = attempt("rbd", "map", "-t", "specreds", image, env={"SPECREDS_TRACE": str(trace)})
    assert again.returncode == errno.EEXIST

    results = bench("replay", trace, "--id=specreds", "--output", tmp_path / "out")
    replays = [row for row in results if row["measure"] == "replay"]
    assert [row["contender"] for row in replays] == ["plain", "child", "clone"] * 2
    plots = sorted((tmp_path / "out").glob("*.svg"))
    assert len(plots) == 2
    assert "it's mine" in "".join(ElementTree.parse(plots[0]).getroot().itertext())


def test_a_measure_of_the_disk():
    [row] = bench("--only=pause")
    assert (row["measure"], row["ratio"] > 0) == ("false alarm", True)
