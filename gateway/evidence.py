"""What the stored records say about the network, each read against the plan it was made under."""

import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, partial

from gateway.store import Store, StoredRecord
from node_runtime.codec.bodies import EVENT_MARK, decode_heartbeat, decode_synopsis
from node_runtime.codec.frames import CLOCK_UNSET, DETECTION, HEARTBEAT, SYNOPSIS
from planner.plan import InputError, Plan, PlanFolder, Role

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Alarm:
    """A sensor saw a burst in one of these pipes."""

    node: str
    pipes: frozenset[str]
    known_s: int  # by the gateway's own clock, so the burst surely came before


@dataclass(frozen=True)
class Silence:
    """A sensor was awake and working, and none of these pipes had burst."""

    pipes: frozenset[str]
    at_least_s: int  # the earliest that its last normal reading can have been


@dataclass(frozen=True)
class Leg:
    """A droplet went from one beacon to the next."""

    pipes: frozenset[str]  # that it may have passed
    certain: frozenset[str]  # that it must have passed
    event: bool
    at_least_s: int  # the earliest that it can have set out
    known_s: int


@dataclass(frozen=True)
class Evidence:
    alarms: tuple[Alarm, ...]
    silences: tuple[Silence, ...]
    legs: tuple[Leg, ...]


def gather_evidence(store: Store, folder: PlanFolder) -> Evidence:
    plan_at = cache(partial(_plan_if_held, folder))
    leg_reader = cache(_LegReader)
    alarms = [
        Alarm(node, _watched(plan, node), stored.received_s)
        for stored, plan, node in _reports(store, DETECTION, Role.SENSOR, plan_at)
    ]
    silences = [
        Silence(_watched(plan, node), _earliest(stored, quiet_until_s, plan))
        for stored, plan, node in _reports(store, HEARTBEAT, Role.SENSOR, plan_at)
        if (quiet_until_s := decode_heartbeat(stored.record.body).quiet_until_s)
    ]
    legs = [
        leg
        for stored, plan, _ in _reports(store, SYNOPSIS, Role.DROPLET, plan_at)
        for leg in leg_reader(plan).legs(stored)
    ]
    return Evidence(tuple(alarms), tuple(silences), tuple(legs))


def _plan_if_held(folder: PlanFolder, revision: int) -> Plan | None:
    """A record from a plan that this gateway has not been given must not silence the rest."""
    try:
        return folder.load(revision)
    except InputError as error:
        _log.warning("the records of plan revision %d are left out. %s", revision, error)
        return None


def _reports(
    store: Store, kind: int, role: Role, plan_at: Callable[[int], Plan | None]
) -> Iterator[tuple[StoredRecord, Plan, str]]:
    """Each record of a kind, with its plan and its device's node."""
    for stored in store.records(kind):
        plan = plan_at(stored.record.revision)
        if plan is None:
            continue
        device = plan.device_by_number.get(stored.record.device)
        if device and device.role is role:
            yield stored, plan, device.node
        else:
            _log.warning("device %d is no %s of its plan", stored.record.device, role)


def _watched(plan: Plan, node: str) -> frozenset[str]:
    return frozenset(plan.bursts.seen_from(node) if plan.bursts else ())


def _earliest(stored: StoredRecord, claimed_s: int, plan: Plan) -> int:
    """A device's time, less what its clock may be off by: up to a slot, or all of it if unset."""
    if stored.record.flags & CLOCK_UNSET:
        return 0
    return min(claimed_s, stored.received_s) - (plan.timing.slot_s if plan.timing else 0)


class _LegReader:
    """Reads path synopses against the beacons and flows of one plan."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._places = {
            device.number: plan.network.node_index[device.node]
            for device in plan.with_role(Role.BEACON, Role.RECEIVER)
        }
        self._pipes_between = cache(self._find_pipes)

    def legs(self, stored: StoredRecord) -> Iterator[Leg]:
        start, start_s, event = None, 0, False
        for kind, time_s, value in decode_synopsis(stored.record.body):
            if kind == EVENT_MARK:
                event = True
            elif value in self._places:  # a beacon left from another plan cuts no leg of this one
                end = self._places[value]
                if start is not None:
                    pipes, certain = self._pipes_between(start, end)
                    at_least_s = _earliest(stored, start_s, self._plan)
                    yield Leg(pipes, certain, event, at_least_s, stored.received_s)
                start, start_s, event = end, time_s, False

    def _find_pipes(self, start: int, end: int) -> tuple[frozenset[str], frozenset[str]]:
        """The pipes on some path from one beacon to the next, and those on every path."""
        if self._plan.release is None:
            return frozenset(), frozenset()
        flows, network = self._plan.release.flows, self._plan.network
        beacons = set(self._places.values())
        links = flows.legs_from(start, beacons).get(end, set())
        pipes = links.intersection(network.pipes.tolist())
        certain = {
            pipe for pipe in pipes if end not in flows.legs_from(start, beacons, avoiding=pipe)
        }
        names = network.link_ids
        return frozenset(names[p] for p in pipes), frozenset(names[p] for p in certain)
