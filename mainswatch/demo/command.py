"""The options of `mainswatch demo`. Heavy imports wait until it runs."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

import mainswatch
from mainswatch.options import AsJson, Net, Seed
from mainswatch.progress import showing
from mainswatch.terminal import answer, show, show_step

EXAMPLES = "Example: mainswatch demo Net3 --event 123 --out demo"


def demo(
    net: Net = "Net3",
    event: Annotated[
        str | None,
        typer.Option(metavar="PIPE", help="The pipe that bursts. Default: a random one."),
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR",
            help="Keep the plan, slot tables, store and map here. "
            "Default: keep only the map, as mainswatch-demo.html.",
        ),
    ] = None,
    seed: Seed = 0,
    faults: Annotated[
        bool,
        typer.Option("--faults", help="Kill servers, cut power and mangle the link as it runs."),
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Plan a deployment, burst a pipe, and find it."""

    def run() -> mainswatch.DemoResult:
        with showing("The demo") as progress:

            def narrate(heading: str, lines: list[str]) -> None:
                with progress.aside():
                    show_step(heading, lines)

            return mainswatch.run_demo(
                net, event=event, out=out, seed=seed, faults=faults, narrate=narrate
            )

    if not answer(run, as_json, lambda result: None).succeeded:
        cause = "the demo missed the true pipe, or did not store every record once"
        show(f"error: {cause}", stderr=True, style="red")
        raise typer.Exit(1)
