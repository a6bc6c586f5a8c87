"""The command line: options in, text or JSON out. Heavy imports wait until a command runs."""

import atexit
import gc
import signal
import sys
from functools import partial
from pathlib import Path
from typing import Annotated, NoReturn

import typer

import mainswatch
from hil.errors import BoardError
from mainswatch.beacons import command as beacons
from mainswatch.boards import commands as boards
from mainswatch.droplets import command as droplets
from mainswatch.events import command as events
from mainswatch.locate import command as locate
from mainswatch.operate import commands as operate
from mainswatch.options import AsJson, Net, Seed
from mainswatch.place import command as place
from mainswatch.schedule import command as schedule
from mainswatch.terminal import print_json, show, show_step, show_warnings
from planner.errors import InputError

_FAILED = 1
_BAD_INPUT = 2

app = typer.Typer(
    help="Watch a water network with battery-powered devices.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,  # they can show local variables, keys among them
)


@app.command(epilog="Example: mainswatch demo Net3 --event 123 --out demo")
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
    run = partial(
        mainswatch.run_demo, net, event=event, out=out, seed=seed, faults=faults, narrate=show_step
    )
    result = print_json(run) if as_json else run()
    if not result.succeeded:
        _fail("the demo missed the true pipe, or did not store every record once", _FAILED)


@app.command(epilog="Example: mainswatch network Net3 --json")
def network(net: Net, as_json: AsJson = False) -> None:
    """Open a model and count its parts."""
    if as_json:
        print_json(partial(mainswatch.summarise_network, net))
        return
    summary = mainswatch.summarise_network(net)
    show(summary.name, style="bold")
    for kind in ("nodes", "junctions", "reservoirs", "tanks", "links", "pipes", "pumps", "valves"):
        label = kind if kind in ("nodes", "links") else f"  {kind}"
        show(f"{label:<14}{getattr(summary, kind):>8,}")


app.command(epilog=events.EXAMPLES)(events.events)
app.command(epilog=place.EXAMPLES)(place.place)
app.command(epilog=schedule.EXAMPLES)(schedule.schedule)
app.command(epilog=droplets.EXAMPLES)(droplets.droplets)
app.command(epilog=beacons.EXAMPLES)(beacons.beacons)
app.command(epilog=locate.EXAMPLES)(locate.locate)
for command in (boards.export, boards.flash, boards.collect, boards.hil):
    app.command(epilog=boards.EXAMPLES[command.__name__])(command)
app.add_typer(operate.app, name="gateway")


def main() -> None:
    show_warnings()
    # Numba and SciPy make so many objects that the collector would slow the start and the exit.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    # Unwind as for Ctrl-C, so that child processes and scratch files go too.
    for name in ("SIGTERM", "SIGHUP"):
        if hasattr(signal, name) and signal.getsignal(getattr(signal, name)) == signal.SIG_DFL:
            signal.signal(getattr(signal, name), lambda number, _: sys.exit(128 + number))
    try:
        app(prog_name="mainswatch")
    except InputError as error:
        _fail(str(error), _BAD_INPUT)
    except (BoardError, OSError) as error:
        _fail(str(error), _FAILED)


def _fail(message: str, status: int) -> NoReturn:
    show(f"error: {message}", stderr=True, style="red")
    sys.exit(status)
