"""The options of `mainswatch schedule`. Heavy imports wait until it runs."""

from pathlib import Path
from typing import Annotated

from typer import Option

import mainswatch
from mainswatch.options import AsJson, Net, Seed
from mainswatch.terminal import print_json, progress_bar
from planner.quantities import parse_range

EXAMPLES = """\b
Examples:
  mainswatch schedule Net3 --range 2 --slots 24 --awake 2
  mainswatch schedule Net3 --range 2 --count 30 --lifetime 10y --curve --plan plan
"""


def _option(metavar: str, help: str, *names: str) -> object:
    return Option(*names, metavar=metavar, help=help)


def schedule(
    net: Net,
    reach: Annotated[
        str, _option("HOPS", "How far a sensor sees: hops, or a length such as 500m.", "--range")
    ],
    slots: Annotated[int | None, _option("T", "The slots in a cycle.")] = None,
    awake: Annotated[int | None, _option("B", "The slots that a sensor is awake in.")] = None,
    objective: Annotated[
        str,
        _option("NAME", "delay, coverage, isolation, or life: the most slots at full coverage."),
    ] = "delay",
    once: Annotated[bool, Option("--once", help="Delay for a table that does not repeat.")] = False,
    disjoint: Annotated[
        bool, Option("--disjoint", help="Life by covers that share no sensor.")
    ] = False,
    targets: Annotated[str, _option("KIND", "pipes, nodes or both.")] = "pipes",
    weights: Annotated[
        str | None, _option("FILE", "A table of id,weight, or the word 'length'.")
    ] = None,
    sensors: Annotated[
        str | None, _option("IDS", "a,b,c or a file. Default: the plan's, else every junction.")
    ] = None,
    count: Annotated[int | None, _option("N", "Choose this many of the sites too.")] = None,
    budgets: Annotated[
        Path | None, _option("FILE", "A table of id,awake for sensors that differ.")
    ] = None,
    mains: Annotated[str | None, _option("IDS", "Sensors on mains power, always awake.")] = None,
    lifetime: Annotated[
        str | None, _option("TIME", "Derive --awake from the battery life wanted, such as 5y.")
    ] = None,
    board: Annotated[
        str | None, _option("NAME", "esp32, pico-w or a profile file. Default: esp32.")
    ] = None,
    slot_length: Annotated[str | None, _option("TIME", "Default: the plan's, else 5min.")] = None,
    curve: Annotated[bool, Option("--curve", help="Add delay against battery life.")] = False,
    solver: Annotated[
        str, _option("NAME", "best, or the papers' blll, greedy or random.")
    ] = "best",
    seed: Seed = 0,
    steps: Annotated[int | None, _option("N", "The steps of best or blll.")] = None,
    noise: Annotated[
        float | None, _option("X", "For blll: tau for delay, and epsilon otherwise.")
    ] = None,
    time_limit: Annotated[
        str | None, _option("TIME", "End the search by then. The result may not repeat.")
    ] = None,
    plan: Annotated[
        Path | None, _option("DIR", "Build on this plan, and store the result.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Choose when each sensor is awake, with a proven bound."""
    range_hops, range_m = parse_range(reach)

    def run() -> "mainswatch.ScheduleResult":
        with progress_bar("Scheduling") as progress:
            return mainswatch.schedule_sensors(
                net,
                range_hops=range_hops,
                range_m=range_m,
                slots=slots,
                awake=awake,
                objective=objective,
                once=once,
                disjoint=disjoint,
                targets=targets,
                weights=weights,
                sensors=sensors,
                count=count,
                budgets=budgets,
                mains=mains,
                board=board,
                slot_length=slot_length,
                lifetime=lifetime,
                curve=curve,
                solver=solver,
                seed=seed,
                steps=steps,
                noise=noise,
                time_limit=time_limit,
                plan=plan,
                progress=progress,
            )

    if as_json:
        print_json(run)
    else:
        from mainswatch.schedule.text import show_schedule

        show_schedule(run())
