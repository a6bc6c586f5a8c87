"""How each device is, and which pipes have lost their cover."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from gateway.plans import Plans
from gateway.reading import has_recovered
from gateway.store import Store, StoredRecord
from node_runtime.codec.bodies import Heartbeat, decode_heartbeat
from node_runtime.codec.frames import (
    CLOCK_UNSET,
    DETECTION,
    HEARTBEAT,
    RELAY,
    SAFE_MODE,
    SYNOPSIS,
)
from planner.plan import RECEIVER_HEARTBEAT_S, Device, InputError, Plan, Role, Timing

FLAG_WORDS = {
    "revoked": "revoked",
    "never_heard": "never heard",
    "silent": "silent",
    "safe_mode": "in safe mode",
    "probe_failed": "probe failed",
    "still_in_alarm": "still in alarm",
    "low_battery": "low battery",
    "clock_drift": "clock drifting",
    "dropped_records": "dropped records",
    "not_in_plan": "not in the plan",
}
LOW_BATTERY_MV = 3300  # a lithium thionyl chloride cell holds 3.6 V until it is nearly spent

_NOT_WATCHING = frozenset(
    {"revoked", "never_heard", "silent", "safe_mode", "probe_failed", "still_in_alarm"}
)
_HEARTBEATS_MISSED = 2
_MOST_DRIFT_PPM = 60_000  # an ESP32's clock is off by up to 5%, which the firmware corrects
_RECEIVER_TIMING = Timing(slots=1, slot_s=300, heartbeat_s=RECEIVER_HEARTBEAT_S)


@dataclass(frozen=True, kw_only=True, slots=True)
class DeviceHealth:
    """docs/gateway-api.md defines each field. What a device has not told is None."""

    device: int
    role: str | None
    node: str | None
    flags: tuple[str, ...]
    in_alarm: bool
    heard_s: int | None
    revision: int | None
    next_revision: int | None
    battery_mv: int | None
    clock_error_ms: int | None
    drift_ppm: int | None
    records_dropped: int | None
    crashes: int | None
    tables_refused: int | None

    @property
    def is_watching(self) -> bool:
        return _NOT_WATCHING.isdisjoint(self.flags)


@dataclass(frozen=True)
class LostCover:
    """What the plan's sensors would see, and those that work do not."""

    pipes: tuple[str, ...]
    sources: tuple[str, ...] | None  # node ids, if the sensors are for contamination


class Fleet:
    """It reads each device's newest records, and only those that it has not read before."""

    def __init__(self, store: Store, plans: Plans, low_battery_mv: int) -> None:
        self._store, self._plans, self._low_battery_mv = store, plans, low_battery_mv
        self._latest: dict[int, dict[int, StoredRecord]] = {}  # by device, then kind
        self._timings: dict[int, Timing | None] = {}  # by revision
        self._unclosed: set[tuple[int, int]] = set()
        self._read_until = 0

    def health(self, now_s: int) -> list[DeviceHealth]:
        """Of every device of the plan, and any other that has reported or is revoked."""
        with self._store.transaction(writes=False):
            for kind in (DETECTION, HEARTBEAT, SYNOPSIS, RELAY):
                for stored in self._store.latest(kind, self._read_until):
                    self._latest.setdefault(stored.record.device, {})[kind] = stored
            self._read_until, revoked = self._store.count(), self._store.revoked()
            self._unclosed = self._store.unclosed_sightings()
        planned = self._plans.current.device_by_number
        devices = (
            self._health(number, planned.get(number), now_s, number in revoked)
            for number in sorted({*planned, *self._latest, *revoked})
        )
        # The droplets of an earlier search, and sensors that were taken out, are of no concern.
        return [each for each in devices if each.role or each.flags]

    def _health(
        self, number: int, device: Device | None, now_s: int, revoked: bool
    ) -> DeviceHealth:
        latest = self._latest.get(number, {})
        last_beat, alarm = latest.get(HEARTBEAT), latest.get(DETECTION)
        beat = decode_heartbeat(last_beat.record.body) if last_beat else None
        newest = max(latest.values(), key=_by_revision_then_arrival, default=None)
        heard_s = max((stored.received_s for stored in latest.values()), default=None)
        in_alarm = alarm is not None and not (last_beat and has_recovered(alarm, last_beat))
        flags = ["revoked"] * revoked
        role = device.role if device else None
        if newest is None:
            flags += ["never_heard"] * (role in (Role.SENSOR, Role.RECEIVER))
        elif role is not Role.DROPLET and SYNOPSIS not in latest:
            timing = _RECEIVER_TIMING if role is Role.RECEIVER else self._timing(newest)
            is_silent = now_s - (heard_s or 0) > _patience_s(timing)
            flags += ["silent"] * is_silent if device else ["not_in_plan"] * (not is_silent)
            if device and last_beat and beat:
                flags += self._faults(last_beat, beat, timing, role is Role.SENSOR and not in_alarm)
        # Until it reads normal, it cannot raise another.
        if device and alarm and in_alarm and (alarm.id, 0) not in self._unclosed:
            flags.append("still_in_alarm")
        return DeviceHealth(
            device=number,
            role=role and role.value,
            node=device.node if device else None,
            flags=tuple(flags),
            in_alarm=in_alarm,
            heard_s=heard_s,
            revision=newest.record.revision if newest else None,
            next_revision=beat.next_revision or None if beat and newest is last_beat else None,
            battery_mv=beat.battery_mv or None if beat else None,
            clock_error_ms=beat.clock_error_ms if beat else None,
            drift_ppm=beat.drift_ppm if beat else None,
            records_dropped=beat.records_dropped if beat else None,
            crashes=beat.crashes if beat else None,
            tables_refused=beat.tables_refused if beat else None,
        )

    def _faults(
        self, stored: StoredRecord, beat: Heartbeat, timing: Timing, should_be_quiet: bool
    ) -> Iterator[str]:
        record = stored.record
        if record.flags & SAFE_MODE:
            yield "safe_mode"
        elif (
            should_be_quiet and record.time_s - beat.quiet_until_s > timing.cycle_s + timing.slot_s
        ):
            yield "probe_failed"
        if 0 < beat.battery_mv < self._low_battery_mv:  # 0 is a board that cannot measure it
            yield "low_battery"
        # It aims for the middle of a slot, so at half a slot it would wake in another.
        is_off = abs(beat.clock_error_ms) > timing.slot_s * 1000 / 4
        if is_off or abs(beat.drift_ppm) > _MOST_DRIFT_PPM or record.flags & CLOCK_UNSET:
            yield "clock_drift"
        if beat.records_dropped:
            yield "dropped_records"

    def _timing(self, stored: StoredRecord) -> Timing:
        """Of the table that the device runs, as far as that is known."""
        revision = stored.record.revision
        if revision not in self._timings:
            plan = self._plans.at(revision)
            self._timings[revision] = plan.timing if plan else None
        return self._timings[revision] or self._plans.current.timing or _RECEIVER_TIMING


def _by_revision_then_arrival(stored: StoredRecord) -> tuple[int, int]:
    return stored.record.revision, stored.id


def _patience_s(timing: Timing) -> float:
    if not timing.heartbeat_s:
        return float("inf")
    return _HEARTBEATS_MISSED * timing.heartbeat_s + timing.cycle_s


def set_revoked(store: Store, plan: Plan, device: int, revoked: bool, now_s: int) -> None:
    """A device of an earlier revision still has a good key, so it can be revoked too."""
    if not 1 <= device <= plan.last_device:
        raise InputError(f"there is no device {device}. The last is {plan.last_device}.")
    if revoked:
        store.revoke(device, now_s)
    else:
        store.reinstate(device)


def lost_cover(plan: Plan, devices: list[DeviceHealth]) -> LostCover:
    table = plan.contamination or plan.bursts
    if table is None:
        return LostCover((), None)
    sensors = [each for each in devices if each.role == Role.SENSOR]
    working = [each for each in sensors if each.is_watching]
    planned, watched = (
        table.at_sites([each.node or "" for each in some]).is_seen for some in (sensors, working)
    )
    lost = tuple(table.event_ids[event] for event in np.flatnonzero(planned & ~watched))
    if not plan.contamination:
        return LostCover(lost, None)
    source_of = table.sources(plan.network.node_index)
    sources = tuple(dict.fromkeys(source_of[name] for name in lost if name in source_of))
    return LostCover(plan.network.links_at(sources), sources)
