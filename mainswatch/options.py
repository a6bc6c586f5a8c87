"""What several commands take."""

from typing import Annotated

import typer

Net = Annotated[
    str,
    typer.Argument(
        metavar="NET",
        help="An EPANET .inp file, a CSV of links, or one of WNTR's networks, such as Net3.",
    ),
]
Seed = Annotated[int, typer.Option(metavar="S", help="Seeds every random choice.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]


def option(metavar: str, help: str, *names: str) -> object:
    return typer.Option(*names, metavar=metavar, help=help)
