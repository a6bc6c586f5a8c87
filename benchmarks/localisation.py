"""Planted events under changing flows, found by `locate` and by the paper's algorithm.

Prints Markdown tables. Exits 1 if truthful reports ever drop the true pipe, or a target is missed.
"""

import logging
import random
import statistics
import sys
import tempfile
import time
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path

from benchmarks.common import named, print_table
from hil.trips import Current, Faults, reported_legs, write_legs
from mainswatch import locate_events, place_beacons, plan_droplets
from planner.network.reading import read_model
from planner.plan import Plan, PlanFolder, Role

EVENTS = 200
MOST_SUSPECTS = 5
TOP = 5
TARGET = 0.9
DEPLOYMENTS = {"Net3": (100, 10), "BWSN_Network_1": (150, 10), "MICROPOLIS_v1": (300, 50)}
JOURNEY_S = 48 * 3600

TRUTHFUL, FAULTY = Faults(), Faults(missed_beacons=0.05, wrong_readings=0.02)
CASES = {
    "truthful": (TRUTHFUL, 0.0),
    "faulty": (FAULTY, 0.0),
    "faulty, speeds 25% off": (FAULTY, 0.25),
}


@dataclass(frozen=True)
class Found:
    listed: bool
    size: int
    rank: float | None  # in a list with no order, the middle
    in_top: float  # and there, the chance of it
    seconds: float


def deploy(name: str, folder: Path) -> tuple[object, ...]:
    droplets, receivers = DEPLOYMENTS[name]
    planned = plan_droplets(
        named(name), count=droplets, receivers=receivers, hour="best", plan=folder
    )
    placed = place_beacons(named(name), max_suspects=MOST_SUSPECTS, changing=True, plan=folder)
    assert planned.changing is not None
    beacons = len(PlanFolder(folder).load().with_role(Role.BEACON))
    parts = (planned.droplets, len(planned.receivers), beacons, placed.worst_suspects)
    return name, len(planned.pipes), f"{planned.hour:g}", *parts, f"{planned.changing.coverage:.0%}"


@cache
def field(name: str, folder: Path, speed_error: float) -> tuple[Plan, Current]:
    """The water comes from the model, and not from the plan's copy of its flows."""
    plan = PlanFolder(folder).load()
    assert plan.release is not None
    time_s = plan.release.model_time_s
    history = read_model(named(name)).history(time_s, time_s + JOURNEY_S)
    assert history is not None
    return plan, Current(history, speed_error)


def trial(name: str, folder: Path, case: str, seed: int) -> dict[str, Found]:
    """One event at a random point of a random pipe, and a fresh release. Empty if no droplet that
    passed it would have uploaded that, had nothing been missed."""
    faults, speed_error = CASES[case]
    (plan, current), chance = field(name, folder, speed_error), random.Random(seed)
    network, index = plan.network, plan.network.node_index
    assert plan.release is not None
    pipe, start_s = chance.choice(network.pipes.tolist()), plan.release.model_time_s
    events = {pipe: chance.random()}
    trips = [
        current.trip(index[droplet.node], start_s, start_s + JOURNEY_S, chance)
        for droplet in plan.with_role(Role.DROPLET)
    ]
    beacons = {index[device.node] for device in plan.stations()}
    uploads = {index[device.node] for device in plan.with_role(Role.RECEIVER)}
    report = partial(reported_legs, beacons=beacons, uploads=uploads, events=events, chance=chance)
    if all(leg.event_s is None for trip in trips for leg in report(trip, faults=TRUTHFUL)):
        return {}
    legs = folder / f"legs-{seed}.csv"
    write_legs(legs, network, (report(trip, faults=faults) for trip in trips))
    locate = partial(
        locate_events,
        plan=folder,
        legs=legs,
        missed_beacons=faults.missed_beacons,
        false_readings=faults.wrong_readings,
        missed_readings=faults.wrong_readings,
    )
    methods = {
        "one event": partial(locate, single=True),
        "any number": locate,
        "paper": partial(locate, method="paper"),
        "paper, steady": partial(locate, method="paper", steady=True),
    }
    found, true = {}, network.link_ids[pipe]
    for method, run in methods.items():
        began = time.perf_counter()
        suspects = run().suspects
        seconds, size = time.perf_counter() - began, len(suspects)
        if true not in suspects:
            found[method] = Found(False, size, None, 0, seconds)
        elif method.startswith("paper"):
            found[method] = Found(True, size, (size + 1) / 2, min(1, TOP / size), seconds)
        else:
            rank = suspects.index(true) + 1
            found[method] = Found(True, size, rank, rank <= TOP, seconds)
    legs.unlink()
    return found


def summary(found: list[Found]) -> tuple[object, ...]:
    sizes, ranks = [each.size for each in found], [each.rank for each in found if each.rank]
    return (
        len(found),
        sum(each.listed for each in found),
        f"{statistics.mean(sizes):.1f} / {max(sizes)}",
        f"{statistics.mean(ranks):.1f}" if ranks else "",
        f"{statistics.mean(each.in_top for each in found):.0%}",
        f"{statistics.median(each.seconds for each in found):.2f} s",
    )


def main() -> None:
    logging.disable(logging.WARNING)
    results: dict[tuple[str, str, str], list[Found]] = defaultdict(list)
    with tempfile.TemporaryDirectory() as scratch, ProcessPoolExecutor() as pool:
        folders = [Path(scratch, name) for name in DEPLOYMENTS]
        header = "Network | Pipes | Hour | Droplets | Receivers | Beacons | Longest leg | Coverage"
        print_table("Deployments", header, pool.map(deploy, DEPLOYMENTS, folders))
        for case in CASES:
            for name, folder in zip(DEPLOYMENTS, folders, strict=True):
                for found in pool.map(partial(trial, name, folder, case), range(EVENTS)):
                    for method, each in found.items():
                        results[case, name, method].append(each)
            header = f"Network | Method | Detected | Listed | List | Rank | Top {TOP} | Takes"
            rows = [(*key[1:], *summary(found)) for key, found in results.items() if key[0] == case]
            print_table(f"Reports: {case}", header, rows)
    ours = [(case, found) for (case, _, method), found in results.items() if "paper" not in method]
    if not all(each.listed for case, found in ours if case == "truthful" for each in found):
        sys.exit("truthful reports dropped a true pipe")
    faulty = [found for case, found in ours if case == "faulty"]
    if any(statistics.mean(each.in_top for each in found) < TARGET for found in faulty):
        sys.exit("a target was missed")


if __name__ == "__main__":
    main()
