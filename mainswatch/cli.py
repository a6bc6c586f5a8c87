"""The command line: options in, text or JSON out. Heavy imports wait until a command runs."""

import atexit
import gc
import signal
import sys
from typing import NoReturn

import typer

from hil.errors import BoardError
from mainswatch.beacons import command as beacons
from mainswatch.boards import commands as boards
from mainswatch.demo import command as demo
from mainswatch.droplets import command as droplets
from mainswatch.events import command as events
from mainswatch.locate import command as locate
from mainswatch.network import command as network
from mainswatch.operate import commands as operate
from mainswatch.place import command as place
from mainswatch.report import command as report
from mainswatch.schedule import command as schedule
from mainswatch.terminal import show, show_warnings
from planner.errors import InputError

_FAILED = 1
_BAD_INPUT = 2

app = typer.Typer(
    help="Watch a water network with battery-powered devices.",
    epilog="Example: mainswatch demo",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,  # they can show local variables, keys among them
)
for name, module in {
    "demo": demo,
    "network": network,
    "events": events,
    "place": place,
    "schedule": schedule,
    "droplets": droplets,
    "beacons": beacons,
    "report": report,
    "locate": locate,
}.items():
    app.command(epilog=module.EXAMPLES)(getattr(module, name))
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
    except ModuleNotFoundError as error:  # as on a gateway that was installed without the planner
        _fail(f"this command needs the full install, and {error.name} is missing", _FAILED)


def _fail(message: str, status: int) -> NoReturn:
    show(f"error: {message}", stderr=True, style="red")
    sys.exit(status)
