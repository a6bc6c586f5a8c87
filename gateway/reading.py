"""What a stored record says about the network, by the plan that it was made under."""

import logging
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import lru_cache
from typing import Generic, TypeVar

from gateway.inference.reports import Alarm, Leg, Silence
from gateway.inference.ways import Chart, Stretch
from gateway.plans import Plans
from gateway.store import StoredRecord
from gateway.store.digest import quiet_until_s
from node_runtime.codec.bodies import EVENT_MARK, decode_synopsis
from node_runtime.codec.frames import CLOCK_UNSET
from planner.plan import Impacts, Plan, Role

_CHARTS_HELD = 2

_log = logging.getLogger(__name__)

Key = tuple[int, int]  # of a sighting in the store: its record, and its mark
Report = TypeVar("Report", Alarm, Silence, Leg, None, covariant=True)


@dataclass(frozen=True, eq=False, slots=True)
class Filed(Generic[Report]):
    """A report, and where it came from. A sighting that no plan explains has no report."""

    report: Report
    stored: StoredRecord
    said: str
    time_s: int  # by the device's clock
    keys: tuple[Key, ...] = ()


class Reading:
    """Sensors are read either for bursts, or `by_source` for a contamination."""

    def __init__(self, plans: Plans, *, by_source: bool) -> None:
        self.by_source = by_source
        self.sources: dict[str, str] = {}  # of the scenarios of every plan that has been read
        self.missing: set[int] = set()  # the revisions that the folder did not hold
        self._plans = plans
        self._revisions_read: set[int] = set()
        self._chart_of = lru_cache(_CHARTS_HELD)(self._chart)
        self._table_of(plans.current)

    def alarm(self, stored: StoredRecord) -> Filed[Alarm] | None:
        if not (found := self._place(stored, Role.SENSOR)):
            return None
        plan, node = found
        said, time_s = f"the sensor at {node} raised an alarm", stored.record.time_s
        lags = lags_s(self._table_of(plan), node)
        # By the gateway's own clock, so the event surely came before.
        alarm = Alarm(_name(stored, said, time_s), node, lags, stored.received_s)
        return Filed(alarm, stored, said, time_s, ((stored.id, 0),))

    def silence(self, stored: StoredRecord) -> Filed[Silence] | None:
        quiet_s = quiet_until_s(stored.record)
        if not (found := quiet_s and self._place(stored, Role.SENSOR)):
            return None
        plan, node = found
        said, lags = f"the sensor at {node} read normal", lags_s(self._table_of(plan), node)
        silence = Silence(_name(stored, said, quiet_s), node, lags, self.earliest(stored, quiet_s))
        return Filed(silence, stored, said, quiet_s)

    def legs(self, pieces: Iterable[StoredRecord]) -> Iterator[Filed[Leg]]:
        """A droplet's first mark is taken for the plan's hour of release. That is only a guess, so
        it serves the ranking alone, and every direction in the plan's journey stays allowed."""
        first_s: dict[tuple[int, int, int], int] = {}
        for stored in sorted(pieces, key=lambda stored: stored.record.sequence):
            record, marks = stored.record, decode_synopsis(stored.record.body)
            if not (found := marks and self._place(stored, Role.DROPLET)):
                continue
            if (release := found[0].release) is None:
                _log.warning("plan revision %d has no flows to read a synopsis by", record.revision)
                continue
            trip = (record.device, record.life, record.revision)
            shift_s = release.model_time_s - first_s.setdefault(trip, marks[0][1])
            yield from self._legs_of_piece(stored, marks, found[0], shift_s)

    def earliest(self, stored: StoredRecord, claimed_s: int) -> int:
        """A device's time, less what its clock may be off by: a slot, or all of it if unset."""
        if stored.record.flags & CLOCK_UNSET:
            return 0
        plan = self._plans.at(stored.record.revision)
        return min(claimed_s, stored.received_s) - (
            plan.timing.slot_s if plan and plan.timing else 0
        )

    def _legs_of_piece(
        self, stored: StoredRecord, marks: list[tuple[int, ...]], plan: Plan, shift_s: int
    ) -> Iterator[Filed[Leg]]:
        (chart, places), names = self._chart_of(plan), plan.network.node_ids
        start, start_s = None, 0
        events: list[int] = []
        for at, (kind, time_s, value) in enumerate(marks):
            if kind == EVENT_MARK:
                events.append(at)
            elif value in places:  # a beacon left from another plan cuts no leg of this one
                end = places[value]
                if start is not None:
                    sensed_s = marks[events[0]][1] + shift_s if events else None
                    times = (start_s + shift_s, time_s + shift_s, sensed_s)
                    said = f"{'an event' if events else 'a clean leg'} "
                    said += f"from {names[start]} to {names[end]}"
                    leg = Leg(
                        _name(stored, said, start_s),
                        Stretch(chart, start, end, *times, is_clock_sure=False),
                        bool(events),
                        self.earliest(stored, start_s),
                        stored.received_s,
                    )
                    keys = tuple((stored.id, mark) for mark in events)
                    yield Filed(leg, stored, f"a droplet reported {said}", start_s, keys)
                start, start_s, events = end, time_s, []

    def _place(self, stored: StoredRecord, role: Role) -> tuple[Plan, str] | None:
        if (plan := self._plans.at(stored.record.revision)) is None:
            self.missing.add(stored.record.revision)
            return None
        device = plan.device_by_number.get(stored.record.device)
        if device and device.role is role:
            return plan, device.node
        _log.warning("device %d is no %s of its plan", stored.record.device, role)
        return None

    def _table_of(self, plan: Plan) -> Impacts | None:
        if not self.by_source:
            return plan.bursts
        if plan.contamination and plan.revision not in self._revisions_read:
            self._revisions_read.add(plan.revision)
            self.sources |= plan.contamination.sources(plan.network.node_index)
        return plan.contamination

    def _chart(self, plan: Plan) -> tuple[Chart, dict[int, int]]:
        """And the node of each station, by its device number."""
        places = {each.number: plan.network.node_index[each.node] for each in plan.stations()}
        history = plan.journey()
        assert history is not None
        return Chart(plan.network, history, places.values(), by_source=self.by_source), places


def has_recovered(alarm: StoredRecord, other: StoredRecord) -> bool:
    """Whether another record of a sensor says that it has read normal since its alarm."""
    raised, later = alarm.record, other.record
    if later.life != raised.life:  # another board, so only the times can tell
        return quiet_until_s(later) > alarm.received_s
    return later.sequence > raised.sequence and quiet_until_s(later) > quiet_until_s(raised)


def lags_s(table: Impacts | None, node: str) -> Mapping[str, float]:
    """A table's impacts are minutes, and 0 for bursts."""
    return (
        {cause: 60 * lag if lag else 0 for cause, lag in table.impacts_at(node).items()}
        if table
        else {}
    )


def _name(stored: StoredRecord, said: str, time_s: int) -> str:
    record, when = stored.record, datetime.fromtimestamp(time_s, UTC)
    return f"device {record.device}, record {record.sequence}: {said} at {when:%F %T} UTC"
