"""What several commands take."""

from pathlib import Path
from typing import Annotated

import typer


def option(metavar: str, help: str, *names: str) -> object:
    return typer.Option(*names, metavar=metavar, help=help)


Net = Annotated[
    str,
    typer.Argument(
        metavar="NET",
        help="An EPANET .inp file, a table of links, a plan's folder, or a name such as Net3.",
    ),
]
Seed = Annotated[int, typer.Option(metavar="S", help="Seeds every random choice.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]
Hour = Annotated[
    str | None, typer.Option(metavar="H", help="The hour of the model's run. Default: 0.")
]
Journey = Annotated[
    str | None, typer.Option(metavar="TIME", help="How long droplets drift. Default: 48h.")
]
Zone = Annotated[str | None, typer.Option(metavar="IDS", help="The pipes to watch. Default: all.")]
Split = Annotated[
    str | None,
    typer.Option(metavar="NAME", help="A droplet picks a link by flow (default) or velocity."),
]
PlanFolder = Annotated[Path, option("DIR", "The plan's folder.")]
StoreFile = Annotated[
    Path | None, option("FILE", "Default: gateway.db, in the plan's folder or beside it.")
]
MissedBeacons = Annotated[float, option("RATE", "The share that droplets miss.")]
FalseReadings = Annotated[float, option("RATE", "The share that alarm for nothing.")]
MissedReadings = Annotated[float, option("RATE", "The share that miss an event.")]
TimingError = Annotated[float, option("SHARE", "Of the model's travel times.")]
