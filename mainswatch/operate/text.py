"""The gateway's state for people to read."""

from __future__ import annotations

from datetime import datetime

import mainswatch
from gateway.words import percent
from mainswatch.operate.results import Revocation, StoreCopy
from mainswatch.terminal import show, show_step, show_table
from mainswatch.words import counted, listed

_SUSPECTS_SHOWN = 5
_DEVICES_SHOWN = 20


def show_addresses(addresses: mainswatch.GatewayAddresses) -> None:
    show("The gateway is running. Ctrl-C stops it.", style="bold")
    show(f"   Status page  {addresses.page}")
    show(f"   Broker       {addresses.broker}")
    show(f"   Incidents    {addresses.incidents_topic}")
    show(f"   Store        {addresses.store}")


def show_status(status: mainswatch.GatewayStatus) -> None:
    for incident in status.incidents:
        show_incident(incident)
        show("")
    if status.flagged:
        rows = [
            (
                str(each.device),
                each.role or "",
                each.node or "",
                _when(each.heard_s),
                ", ".join(each.flags),
            )
            for each in status.flagged[:_DEVICES_SHOWN]
        ]
        show_table(("Device", "Role", "Node", "Last heard", "Flags"), rows)
    lines = [
        f"{counted(len(status.incidents), 'incident')} not closed.",
        f"{counted(status.devices, 'device')} in revision {status.revision} of the plan. "
        f"{len(status.flagged):,} flagged.",
        *(f"Revision {revision} runs on {n:,}." for revision, n in status.revisions.items()),
    ]
    if status.changeover_s and status.changeover_s > status.time_s:
        lines.append(f"The changeover is at {_when(status.changeover_s)}.")
    if pipes := status.lost_cover.pipes:
        lines.append(f"Cover is lost for {counted(len(pipes), 'pipe')}: {listed(pipes)}.")
    stored = f"{counted(status.records, 'record')} stored"
    lines.append(f"{stored}, and {counted(status.duplicates, 'duplicate')} recognised.")
    if refused := [f"{count:,} {cause}" for cause, count in status.refused.items() if count]:
        lines.append(f"Refused: {', '.join(refused)}.")
    show_step(f"{status.network}: the gateway is {'' if status.running else 'not '}running", lines)


def show_incident(incident: mainswatch.Incident) -> None:
    noun = "pipe" if incident.sources is None else "node"
    ranked = [f"{noun} {place}: {percent(each)}" for place, each in incident.probability.items()]
    more = len(ranked) - _SUSPECTS_SHOWN
    lines = [
        f"Since {_when(incident.opened_s)}. {counted(incident.sightings, 'sighting')}."
        + " Its sensors read normal again." * incident.subsided,
        *[f"Note: {incident.note}"] * bool(incident.note),
        *ranked[:_SUSPECTS_SHOWN],
        *[f"and {more:,} more"] * (more > 0),
    ]
    show_step(f"Incident {incident.id}: {incident.kind}, {incident.state}", lines)
    if incident.droplets_command:
        show(f"   To narrow it:\n   {incident.droplets_command}\n   {incident.beacons_command}")


def show_revocation(result: Revocation) -> None:
    show(f"Device {result.device} is {'revoked' if result.revoked else 'trusted again'}.")


def show_copy(result: StoreCopy) -> None:
    show(f"Written, with {counted(result.records, 'record')}:", style="bold")
    for file in result.files:
        show(f"   {file}")


def _when(time_s: int | None) -> str:
    return "never" if time_s is None else f"{datetime.fromtimestamp(time_s):%F %H:%M}"
