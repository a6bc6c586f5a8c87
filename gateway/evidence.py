"""What the stored records say about the network, each read against the plan it was made under."""

import logging
from collections.abc import Callable, Iterator, Mapping
from datetime import UTC, datetime
from functools import cache, partial
from typing import NamedTuple

from gateway.inference.reports import Alarm, Evidence, Leg, Silence, latest_of_each_sensor
from gateway.inference.ways import Chart, Stretch
from gateway.store import Store, StoredRecord
from node_runtime.codec.bodies import (
    EVENT_MARK,
    decode_detection,
    decode_heartbeat,
    decode_synopsis,
)
from node_runtime.codec.frames import CLOCK_UNSET, DETECTION, HEARTBEAT, SYNOPSIS
from planner.plan import Impacts, InputError, Plan, PlanFolder, Role

_log = logging.getLogger(__name__)


class _Report(NamedTuple):
    stored: StoredRecord
    plan: Plan
    node: str

    def name(self, said: str, time_s: int) -> str:
        record, when = self.stored.record, datetime.fromtimestamp(time_s, UTC)
        return f"device {record.device}, record {record.sequence}: {said} at {when:%F %T} UTC"

    def earliest(self, claimed_s: int) -> int:
        """A device's time, less what its clock may be off by: a slot, or all of it if unset."""
        if self.stored.record.flags & CLOCK_UNSET:
            return 0
        slot_s = self.plan.timing.slot_s if self.plan.timing else 0
        return min(claimed_s, self.stored.received_s) - slot_s


def gather_evidence(store: Store, folder: PlanFolder) -> Evidence:
    """The current plan says whether the event is a burst or a contamination."""
    current = folder.load()
    by_source = current.contamination is not None
    plan_at = cache(partial(_plan_if_held, folder))
    sources: dict[str, str] = {}

    @cache
    def table_of(plan: Plan) -> Impacts | None:
        if by_source and plan.contamination:
            sources.update(plan.contamination.sources(plan.network.node_index))
        return plan.contamination if by_source else plan.bursts

    lags_at = cache(lambda plan, node: lags_s(table_of(plan), node))
    table_of(current)
    alarms, silences = [], []
    for kind, decode in ((DETECTION, decode_detection), (HEARTBEAT, decode_heartbeat)):
        for report in _reports(store, kind, Role.SENSOR, plan_at):
            stored, plan, node = report
            lags = lags_at(plan, node)
            if kind == DETECTION:  # by the gateway's own clock, so the event surely came before
                name = report.name(f"the sensor at {node} raised an alarm", stored.record.time_s)
                alarms.append(Alarm(name, node, lags, stored.received_s))
            if quiet_s := decode(stored.record.body).quiet_until_s:
                name = report.name(f"the sensor at {node} read normal", quiet_s)
                silences.append(Silence(name, node, lags, report.earliest(quiet_s)))
    legs = _legs([*_reports(store, SYNOPSIS, Role.DROPLET, plan_at)], by_source)
    return Evidence(
        current.network,
        tuple(alarms),
        latest_of_each_sensor(silences),
        tuple(legs),
        sources if by_source else None,
    )


def lags_s(table: Impacts | None, node: str) -> Mapping[str, float]:
    """A table's impacts are minutes, and 0 for bursts."""
    return {cause: 60 * lag for cause, lag in table.impacts_at(node).items()} if table else {}


def _plan_if_held(folder: PlanFolder, revision: int) -> Plan | None:
    """A record from a plan that this gateway has not been given must not silence the rest."""
    try:
        return folder.load(revision)
    except InputError as error:
        _log.warning("the records of plan revision %d are left out. %s", revision, error)
        return None


def _reports(
    store: Store, kind: int, role: Role, plan_at: Callable[[int], Plan | None]
) -> Iterator[_Report]:
    for stored in store.records(kind):
        plan = plan_at(stored.record.revision)
        if plan is None:
            continue
        device = plan.device_by_number.get(stored.record.device)
        if device and device.role is role:
            yield _Report(stored, plan, device.node)
        elif not (device and device.role is Role.RECEIVER and kind == HEARTBEAT):
            _log.warning("device %d is no %s of its plan", stored.record.device, role)


def _legs(pieces: list[_Report], by_source: bool) -> Iterator[Leg]:
    """A droplet's first mark is taken for the plan's hour of release. That is only a guess, so it
    serves the ranking alone, and every direction in the plan's journey stays allowed."""
    chart_of = cache(partial(_chart, by_source=by_source))
    first_s: dict[tuple[int, int, int], int] = {}
    for report in sorted(pieces, key=lambda report: report.stored.record.sequence):
        record, plan = report.stored.record, report.plan
        if plan.release is None:
            _log.warning("plan revision %d has no flows to read a synopsis by", plan.revision)
            continue
        (chart, places), names = chart_of(plan), plan.network.node_ids
        start, start_s, event_s = None, 0, None
        for kind, time_s, value in decode_synopsis(record.body):
            released_s = first_s.setdefault((record.device, record.life, record.revision), time_s)
            if kind == EVENT_MARK:
                event_s = time_s if event_s is None else event_s
            elif value in places:  # a beacon left from another plan cuts no leg of this one
                end, shift_s = places[value], plan.release.model_time_s - released_s
                if start is not None:
                    sensed_s = None if event_s is None else event_s + shift_s
                    times = (start_s + shift_s, time_s + shift_s, sensed_s)
                    said = "a clean leg" if event_s is None else "an event"
                    yield Leg(
                        report.name(f"{said} from {names[start]} to {names[end]}", start_s),
                        Stretch(chart, start, end, *times, is_clock_sure=False),
                        event_s is not None,
                        report.earliest(start_s),
                        report.stored.received_s,
                    )
                start, start_s, event_s = end, time_s, None


def _chart(plan: Plan, by_source: bool) -> tuple[Chart, dict[int, int]]:
    """And the node of each station, by its device number."""
    places = {device.number: plan.network.node_index[device.node] for device in plan.stations()}
    history = plan.journey()
    assert history is not None
    return Chart(plan.network, history, places.values(), by_source=by_source), places
