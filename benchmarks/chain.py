"""Reading models beside WNTR, and the demo's time and accuracy. Prints Markdown tables.

Exits 1 if a demo misses its pipe or a record, or if Net3 misses its targets.
"""

import logging
import platform
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import wntr

from benchmarks.common import named, packaged_models, print_table, run_command
from mainswatch import InputError, run_demo, summarise_network
from mainswatch.demo.story import MAX_LINKS
from planner.network.reading import read_model

FAULTS_TARGET_S = 45
NET3_TARGET_S = 30
NET3_TARGET_SUSPECTS = 5
REPEATS = 3


def seconds_to_open(reader: Callable[[str], object], path: Path) -> float | None:
    start = time.perf_counter()
    try:
        reader(str(path))
    except Exception:  # WNTR's reader fails in many ways
        return None
    return time.perf_counter() - start


def compare_readers() -> None:
    readers = {"Mainswatch": summarise_network, "WNTR": wntr.network.WaterNetworkModel}
    models = packaged_models()
    times = {
        name: {path: seconds_to_open(reader, path) for path in models}
        for name, reader in readers.items()
    }
    both = [path for path in models if all(taken[path] for taken in times.values())]
    rows = [
        (
            name,
            f"{sum(map(bool, taken.values()))} of {len(models)}",
            f"{sum(taken[path] or 0 for path in both):.1f} s",
        )
        for name, taken in times.items()
    ]
    header = f"Reader | Opens | Time for the {len(both)} that both open"
    print_table("Reading models", header, rows)


def time_command(out: Path) -> bool:
    medians, rows = {}, []
    for name in ("Net3", "BWSN_Network_1", "ky10", "MICROPOLIS_v1", "Net6"):
        command = [sys.executable, "-m", "mainswatch", "demo", str(named(name)), "--out", str(out)]
        times = []
        for _ in range(REPEATS):
            start = time.perf_counter()
            subprocess.run(command, check=True, capture_output=True)
            times.append(time.perf_counter() - start)
        medians[name] = statistics.median(times)
        rows.append((name, f"{summarise_network(named(name)).links:,}", f"{medians[name]:.1f} s"))
    faulty = [run_command("demo", "--faults", "--seed", seed, "--out", out) for seed in range(10)]
    found = [
        run.result["stored_once"] and run.result["event"] in run.result["suspects"]
        for run in faulty
    ]
    times = sorted(run.seconds for run in faulty)
    print(f"\nWith --faults, {sum(found)} of 10 succeed, in {times[0]:.0f} to {times[-1]:.0f} s.")
    print_table("The whole command", f"Network | Links | Median of {REPEATS}", rows)
    return medians["Net3"] < NET3_TARGET_S and all(found) and times[-1] < FAULTS_TARGET_S


def measure_accuracy(out: Path) -> bool:
    cases: dict[str, list[tuple[Path, str | None]]] = {}
    for name in ("Net3", "BWSN_Network_1"):
        path = named(name)
        network = read_model(path).network
        cases[f"{name}, every pipe"] = [(path, network.link_ids[pipe]) for pipe in network.pipes]
    cases["Every packaged model, one pipe"] = [
        (path, None) for path in packaged_models() if fits_demo(path)
    ]
    results = {
        label: [run_demo(path, event=event, out=out) for path, event in bursts]
        for label, bursts in cases.items()
    }
    rows = [
        (
            label,
            len(runs),
            sum(run.event in run.suspects for run in runs),
            sum(run.stored_once for run in runs),
            mean_and_worst([len(run.zone) for run in runs]),
            mean_and_worst([len(run.suspects) for run in runs]),
        )
        for label, runs in results.items()
    ]
    header = "Bursts | Runs | True pipe listed | Records stored once | Zone | Suspects"
    print_table("Finding the pipe", header, rows)
    return all(run.succeeded for runs in results.values() for run in runs) and all(
        len(run.suspects) <= NET3_TARGET_SUSPECTS for run in results["Net3, every pipe"]
    )


def fits_demo(path: Path) -> bool:
    try:
        return summarise_network(path).links <= MAX_LINKS
    except InputError:
        return False


def mean_and_worst(sizes: list[int]) -> str:
    return f"{statistics.mean(sizes):.1f} / {max(sizes)}"


def main() -> None:
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    print(f"Python {platform.python_version()} on {platform.system()} {platform.machine()}")
    compare_readers()
    with tempfile.TemporaryDirectory() as out:
        passed = [time_command(Path(out)), measure_accuracy(Path(out))]
    sys.exit(0 if all(passed) else "a target was missed")


if __name__ == "__main__":
    main()
