"""The options of `mainswatch gateway` and its subcommands. Heavy imports wait until one runs."""

import logging
import signal
import sys
import time
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

import mainswatch
from mainswatch.operate import text
from mainswatch.options import (
    AsJson,
    FalseReadings,
    MissedBeacons,
    MissedReadings,
    PlanFolder,
    StoreFile,
    TimingError,
    option,
)
from mainswatch.progress import while_showing, with_progress
from mainswatch.terminal import answer
from planner.errors import InputError

_EXAMPLES = """\b
Examples:
  mainswatch gateway --plan plan
  mainswatch gateway --plan plan --broker mqtts://gateway@broker.local --password-file password
"""
# Intake makes many short calls that release Python's lock, and must not wait 5 ms after each.
_THREAD_SWITCH_S = 0.0002

app = typer.Typer(epilog=_EXAMPLES, invoke_without_command=True, rich_markup_mode=None)

Number = Annotated[int, typer.Argument(metavar="N", help="Its number.")]
Note = Annotated[str | None, option("TEXT", "Replace the incident's note.")]


@app.callback()
def gateway(
    context: typer.Context,
    plan: Annotated[Path | None, option("DIR", "The plan's folder.")] = None,
    store: StoreFile = None,
    broker: Annotated[
        str | None, option("URL", "An outside broker: mqtt://HOST, or mqtts://USER@HOST.")
    ] = None,
    authority: Annotated[
        Path | None, option("FILE", "The certificate that signed the broker's.")
    ] = None,
    password_file: Annotated[
        Path | None, option("FILE", "The broker's password. Or set MAINSWATCH_GATEWAY_PASSWORD.")
    ] = None,
    broker_listen: Annotated[
        str | None, option("HOST:PORT", "For the embedded broker. Default: 127.0.0.1:1883.")
    ] = None,
    listen: Annotated[
        str | None, option("HOST:PORT", "For the status page. Default: 127.0.0.1:8470.")
    ] = None,
    token_file: Annotated[
        Path | None, option("FILE", "The page's token. Or set MAINSWATCH_TOKEN.")
    ] = None,
    webhook: Annotated[
        str | None, option("URL", "Post incidents here. Or set MAINSWATCH_WEBHOOK.")
    ] = None,
    low_battery_mv: Annotated[int, option("MV", "Flag a battery below this.")] = 3300,
    missed_beacons: MissedBeacons = 0.0,
    false_readings: FalseReadings = 0.0,
    missed_readings: MissedReadings = 0.0,
    timing_error: TimingError = 0.2,
    as_json: AsJson = False,
) -> None:
    """Collect reports, raise incidents and serve the live map."""
    arguments = {name: context.params[name] for name in context.params if name != "as_json"}
    if context.invoked_subcommand:
        if plan or store or as_json:
            raise InputError(f"put the options after `{context.invoked_subcommand}`")
        return
    if plan is None:
        raise InputError("give the plan's folder: mainswatch gateway --plan DIR")
    logging.getLogger("gateway").setLevel(logging.INFO)
    sys.setswitchinterval(_THREAD_SWITCH_S)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with suppress(KeyboardInterrupt), ExitStack() as running:
        start = partial(running.enter_context, mainswatch.run_gateway(**arguments))
        answer(while_showing("Starting", start), as_json, text.show_addresses)
        while True:
            time.sleep(3600)


@app.command(epilog="Example: mainswatch gateway status --plan plan")
def status(plan: PlanFolder, store: StoreFile = None, as_json: AsJson = False) -> None:
    """Show the incidents, and the devices that need attention."""
    run = partial(mainswatch.gateway_status, plan=plan, store=store)
    answer(while_showing("Reading the store", run), as_json, text.show_status)


@app.command(epilog='Example: mainswatch gateway acknowledge 3 --plan plan --note "crew sent"')
def acknowledge(
    incident: Number,
    plan: PlanFolder,
    note: Note = None,
    store: StoreFile = None,
    as_json: AsJson = False,
) -> None:
    """Say that someone is dealing with an incident."""
    run = partial(mainswatch.acknowledge_incident, incident, plan=plan, store=store, note=note)
    answer(run, as_json, text.show_incident)


@app.command(epilog='Example: mainswatch gateway close 3 --plan plan --note "mended"')
def close(
    incident: Number,
    plan: PlanFolder,
    note: Note = None,
    store: StoreFile = None,
    as_json: AsJson = False,
) -> None:
    """End an incident for good."""
    run = partial(mainswatch.close_incident, incident, plan=plan, store=store, note=note)
    answer(run, as_json, text.show_incident)


@app.command(epilog="Example: mainswatch gateway revoke 17 --plan plan")
def revoke(
    device: Number,
    plan: PlanFolder,
    undo: Annotated[bool, typer.Option("--undo", help="Trust it again.")] = False,
    store: StoreFile = None,
    as_json: AsJson = False,
) -> None:
    """Refuse a lost or stolen device."""
    run = partial(mainswatch.revoke_device, device, plan=plan, store=store, undo=undo)
    answer(run, as_json, text.show_revocation)


@app.command(epilog="Example: mainswatch gateway backup --plan plan --out backups/monday.db")
def backup(
    plan: PlanFolder,
    out: Annotated[Path, option("FILE", "A new file.")],
    store: StoreFile = None,
    as_json: AsJson = False,
) -> None:
    """Copy the store, even while the gateway runs."""
    run = partial(mainswatch.backup_store, plan=plan, out=out, store=store)
    answer(while_showing("Copying", run), as_json, text.show_copy)


@app.command(epilog="Example: mainswatch gateway export --plan plan --out exported")
def export(
    plan: PlanFolder,
    out: Annotated[Path, option("DIR", "Where the four files go.")],
    store: StoreFile = None,
    as_json: AsJson = False,
) -> None:
    """Write the records and incidents as CSV and GeoJSON."""
    arguments = {"plan": plan, "out": out, "store": store}
    run = with_progress("Exporting", lambda: mainswatch.export_store, arguments)
    answer(run, as_json, text.show_copy)
