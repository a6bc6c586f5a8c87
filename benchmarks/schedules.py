"""`mainswatch schedule` beside the papers' solvers. Prints Markdown tables.

Exits 1 if a target is missed.
"""

import statistics
import sys
import tempfile
from dataclasses import dataclass

from benchmarks.common import Run, named, print_table, run_command

BWSN_1, BWSN_2 = "BWSN_Network_1", "BWSN_Network_2"
REPEATS = 3
MOST_MB = 1000


@dataclass(frozen=True)
class Target:
    network: str
    objective: str
    once: bool
    slots: int
    reach: float | None  # None asks only for better than greedy
    within_s: int


TARGETS = (
    Target(BWSN_1, "delay", True, 12, 0.140, 5),
    Target(BWSN_1, "delay", True, 24, 0.692, 5),
    Target(BWSN_1, "delay", True, 35, 1.192, 5),
    Target(BWSN_1, "delay", False, 24, 0.730, 5),
    Target(BWSN_1, "coverage", False, 24, 0.4702, 5),
    Target(BWSN_2, "delay", False, 24, 0.855, 30),
    Target(BWSN_2, "isolation", False, 24, None, 60),
)
OTHER_LOADS = (
    (BWSN_1, "--range 2 --slots 2016 --awake 168"),
    (BWSN_2, "--range 2 --slots 2016 --awake 168"),
    (BWSN_2, "--range 2 --slots 2016 --awake 2"),
    (BWSN_2, "--range 2 --lifetime 10y"),
    (BWSN_2, "--range 2 --slots 24 --awake 2 --count 3000"),
    (BWSN_2, "--range 2 --awake 2 --objective life"),
    (BWSN_2, "--range 10 --slots 288 --awake 2"),
    (BWSN_2, "--range 10 --slots 288 --awake 2 --objective isolation"),
)


def run(network: str, options: str, **environment: str) -> Run:
    return run_command("schedule", named(network), *options.split(), **environment)


def compare(target: Target) -> tuple[list[str], bool]:
    options = f"--range 2 --awake 2 --slots {target.slots} --objective {target.objective}"
    options += " --once" * target.once
    runs = [run(target.network, options) for _ in range(REPEATS)]
    best, seconds = runs[0].result, statistics.median(each.seconds for each in runs)
    peak_mb = max(each.peak_mb for each in runs)
    greedy, blll, patient_blll = (
        run(target.network, f"{options} --solver {solver}").result["value"]
        for solver in (
            "greedy",
            "blll --steps 5000",
            f"blll --steps {10**15} --time-limit {seconds}s",
        )
    )
    sign = -1 if target.objective == "delay" else 1
    is_good = (
        sign * best["value"] >= sign * target.reach if target.reach else best["value"] > greedy
    )
    digits = {"delay": 3, "coverage": 4, "isolation": 6}[target.objective]
    values = (blll, patient_blll, greedy, best["value"], best["bound"])
    row = [
        target.network.replace("_Network_", " "),
        f"{target.objective}{', once' * target.once}, T = {target.slots}",
        *(f"{value:.{digits}f}" for value in values),
        f"{seconds:.1f} s, {peak_mb:.0f} MB",
        f"{f'{target.reach:.{digits}f}' if target.reach else 'above greedy'}, {target.within_s} s",
    ]
    return row, is_good and seconds <= target.within_s and peak_mb <= MOST_MB


def time_other_loads() -> None:
    rows = []
    for network, options in OTHER_LOADS:
        done = run(network, options)
        values = (f"{done.result[key]:.4g}" for key in ("value", "bound"))
        name = network.replace("_Network_", " ")
        rows.append((name, f"`{options}`", *values, f"{done.seconds:.0f} s, {done.peak_mb:.0f} MB"))
    print_table("Other loads", "Network | Options | Value | Bound | Takes", rows)


def main() -> None:
    with tempfile.TemporaryDirectory() as empty:
        first = run(BWSN_1, "--range 2 --slots 24 --awake 2", NUMBA_CACHE_DIR=empty)
    print(f"The first run on BWSN 1, which compiles: {first.seconds:.1f} s")
    rows, passed = zip(*map(compare, TARGETS), strict=True)
    header = (
        "Network | Measure | BLLL | BLLL, same time | Greedy | Best | Bound | Best takes | Target"
    )
    print_table("Schedules", header, rows)
    time_other_loads()
    sys.exit(0 if all(passed) else "a target was missed")


if __name__ == "__main__":
    main()
