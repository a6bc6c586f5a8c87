"""How long `--help` and a report take, and the size of its page."""

import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from benchmarks.common import median_run, named, print_table, run_command


def help_s() -> float:
    times = []
    for _ in range(11):
        start = time.perf_counter()
        subprocess.run([sys.executable, "-m", "mainswatch", "--help"], capture_output=True)
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def rows(scratch: Path) -> Iterator[tuple[object, ...]]:
    for network in ("Net3", "BWSN_Network_2"):
        plan, page = scratch / network, scratch / "report.html"
        run_command("schedule", named(network), "--range", 2, "--lifetime", "10y", "--plan", plan)
        run = median_run("report", "--plan", plan, "--out", page)
        yield network, run, f"{page.stat().st_size / 1e6:.2f} MB"


if __name__ == "__main__":
    print(f"`mainswatch --help` takes {help_s():.2f} s.")
    with tempfile.TemporaryDirectory() as name:
        print_table("The report", "Network | Median of 3 | Page", rows(Path(name)))
