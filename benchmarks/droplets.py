"""Droplets and receivers beside the papers' methods. Prints Markdown tables.

Exits 1 if a target is missed, or if a paper's method ever does better.
"""

import logging
import sys
from pathlib import Path

from benchmarks.common import named, print_table, run_command
from mainswatch import plan_droplets
from mainswatch.words import duration

DATA = Path(__file__).parent.parent / "tests" / "data"
# The network, droplets and receivers, then the least coverage and the most seconds.
TOGETHER = (
    ("net2_flows.csv", 5, 2, 0.4933, None),
    ("net2_flows.csv", 10, 3, 0.6668, None),
    ("net3_flows.csv", 10, 4, 0.4383, None),
    ("net3_flows.csv", 25, 8, 0.7209, None),
    ("Net3", 25, 8, None, 3),
    ("MICROPOLIS_v1", 50, 20, None, 30),
    ("Net6", 100, 30, None, None),
    ("BWSN_Network_2", 200, 50, None, 120),
)
MOST_MB = 2000
SLACK = 0.02
ALPHAS = (0.5, 1, 2, 4)
CHANGING = (("Net3", 25, 8), ("BWSN_Network_1", 25, 8), ("MICROPOLIS_v1", 50, 20))


def net(name: str) -> Path:
    return DATA / name if name.endswith(".csv") else named(name)


def together() -> bool:
    rows, passed = [], True
    for name, droplets, receivers, least, most_s in TOGETHER:
        command = ("droplets", net(name), "--count", droplets, "--receivers", receivers)
        best, bgi = run_command(*command), run_command(*command, "--solver", "bgi")
        coverage, papers = best.result["coverage"], bgi.result["coverage"]
        passed &= coverage >= max(least or 0, papers - 1e-6)
        passed &= best.seconds <= (most_s or best.seconds) and best.peak_mb <= MOST_MB
        peer = f"{papers:.4f}{', abridged' * bgi.result['abridged']}"
        ours = f"{coverage:.4f} | {best.result['coverage_bound']:.3f} | {best}"
        target = least or (f"{most_s} s" if most_s else "")
        rows.append((name, f"{droplets}, {receivers}", peer, f"{bgi.seconds:.1f} s", ours, target))
    header = "Network | N, M | BGI | BGI takes | Best | Bound | Best takes | Target"
    print_table("Droplets and receivers", header, rows)
    return passed


def with_slack() -> None:
    rows = []
    for name, droplets, receivers in CHANGING:
        cells = []
        for solver, slack in (("best", 0), ("bgi", SLACK), ("best", SLACK)):
            found = plan_droplets(
                net(name), count=droplets, receivers=receivers, solver=solver, slack=slack
            )
            delays = f"{duration(found.delay_s)}, {duration(found.reading_delay_s)}"
            cells.append(f"{found.coverage:.3f}, {delays}")
        rows.append((name, *cells))
    header = f"Network | No slack | BGI, slack {SLACK} | Best, slack {SLACK}"
    print_table("Coverage, delay, and the delay of a reading", header, rows)


def changing() -> None:
    rows = []
    for name, droplets, receivers in CHANGING:
        cells = []
        for hour in ("0", "best"):
            options = ("--count", droplets, "--receivers", receivers, "--hour", hour)
            run = run_command("droplets", net(name), *options)
            cells.append(f"{run.result['coverage']:.3f} | {run.result['changing']['coverage']:.3f}")
        rows.append((name, cells[0], f"{run.result['hour']:g}", cells[1], f"{run.seconds:.0f} s"))
    header = "Network | Hour 0, steady | Changing | Best hour | Steady | Changing | Takes"
    print_table("Changing flows", header, rows)


def fewest() -> bool:
    rows, passed = [], True
    for name in ("Net2", "Net3", "BWSN_Network_1", "MICROPOLIS_v1", "BWSN_Network_2"):
        command = ("droplets", net(name), "--coverage", 0.9, "--most-per-pipe", 100)
        best = run_command(*command)
        papers = [
            run_command(*command, "--solver", "alpha", "--alpha", alpha).result["droplets"]
            for alpha in ALPHAS
        ]
        passed &= best.result["droplets"] <= min(papers)
        counts = (*papers, best.result["droplets"], best.result["droplets_bound"])
        rows.append((name, len(best.result["left_out"]), *(f"{n:,}" for n in counts), best))
    alphas = " | ".join(f"alpha {alpha}" for alpha in ALPHAS)
    print_table("The fewest", f"Network | Left out | {alphas} | Best | Bound | Takes", rows)
    return passed


def main() -> None:
    logging.disable(logging.WARNING)
    passed = [together(), fewest()]
    changing()
    with_slack()
    sys.exit(0 if all(passed) else "a target was missed")


if __name__ == "__main__":
    main()
