"""The options of the commands that deal with boards. Heavy imports wait until one runs."""

from functools import partial
from pathlib import Path
from typing import Annotated

import typer

import mainswatch
from mainswatch.boards import text
from mainswatch.options import AsJson, PlanFolder, StoreFile, option
from mainswatch.progress import while_showing, with_progress
from mainswatch.terminal import answer, show

EXAMPLES = {
    "export": "Example: mainswatch export --plan plan --settings site.toml --out bundles",
    "flash": "Example: mainswatch flash bundles --batch",
    "collect": "Example: mainswatch collect --plan plan",
    "hil": """\b
Examples:
  mainswatch hil --virtual
  mainswatch hil --port /dev/ttyUSB0 --settings site.toml --listen 192.168.1.20 --junit hil.xml
""",
}

Port = Annotated[str | None, option("PORT", "The serial port. Default: the one board's.", "--port")]


def export(
    plan: PlanFolder,
    settings: Annotated[Path, option("FILE", "The site's network, boards and probes, as TOML.")],
    out: Annotated[Path, option("DIR", "Where the bundles go.")],
    as_json: AsJson = False,
) -> None:
    """Write a bundle for each device, and the installation sheet."""
    run = partial(mainswatch.export_bundles, plan=plan, settings=settings, out=out)
    answer(while_showing("Exporting", run), as_json, text.show_export)


def flash(
    bundles: Annotated[Path, typer.Argument(metavar="DIR", help="What `export` wrote.")],
    device: Annotated[
        int | None, option("N", "Default: the device that it was, or else the next with no board.")
    ] = None,
    port: Port = None,
    batch: Annotated[
        bool, typer.Option("--batch", help="Take board after board, until Ctrl-C.")
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Make a board one device of the plan."""
    arguments = {"bundles": bundles, "device": device, "port": port, "batch": batch}
    if batch:
        tell = partial(show, stderr=as_json)
        run = partial(
            mainswatch.flash_boards, bundles, device=device, port=port, batch=True, tell=tell
        )
        answer(run, as_json, text.show_progress_of_site)
    else:
        answer(
            with_progress("Flashing", lambda: mainswatch.flash_boards, arguments),
            as_json,
            text.show_flash,
        )


def collect(
    plan: PlanFolder,
    port: Port = None,
    store: StoreFile = None,
    as_json: AsJson = False,
) -> None:
    """Move a board's records into the gateway's store."""
    arguments = {"plan": plan, "port": port, "store": store}
    run = with_progress("Collecting", lambda: mainswatch.collect_records, arguments)
    answer(run, as_json, text.show_collection)


def hil(
    port: Annotated[str | None, option("PORT", "The board's serial port.", "--port")] = None,
    virtual: Annotated[bool, typer.Option("--virtual", help="Check a virtual board.")] = False,
    board: Annotated[str | None, option("NAME", "The virtual one: esp32 or pico-w.")] = None,
    settings: Annotated[Path | None, option("FILE", "The site's settings, for the Wi-Fi.")] = None,
    listen: Annotated[
        str | None, option("ADDRESS", "This computer on that Wi-Fi. A broker listens there.")
    ] = None,
    only: Annotated[str | None, option("NAMES", "Run just these checks.")] = None,
    firmware: Annotated[Path | None, option("DIR", "A changed copy of node_runtime.")] = None,
    junit: Annotated[Path | None, option("FILE", "Also write JUnit XML.")] = None,
    as_json: AsJson = False,
) -> None:
    """Check the firmware on a board. This erases the device that is on it."""
    arguments = {name: value for name, value in locals().items() if name != "as_json"}
    run = with_progress("Checking", lambda: mainswatch.check_board, arguments)
    if answer(run, as_json, text.show_checks).failed:
        raise typer.Exit(1)
