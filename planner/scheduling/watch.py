"""A schedule under search, with what is needed to price one more awake slot in nanoseconds."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from planner.arrays import Floats, Indices, Mask
from planner.compiled import Words, as_int, inlined, kernel, leading_zeros, trailing_zeros
from planner.scheduling.measures import sensor_keys
from planner.scheduling.problem import Objective, Problem

_ONE = np.uint64(1)
_COVERAGE = int(Objective.COVERAGE)


class Watch(NamedTuple):
    objective: int
    slots: int
    cycle: int
    first_sight_gain: float  # for a target's first watched slot, if the table repeats
    budgets: Indices
    starts: Indices  # a sensor sees targets[starts[sensor] : starts[sensor + 1]]
    targets: NDArray[np.uint32]
    weights: Floats
    awake: Mask  # (sensor, slot)
    held: Indices  # a sensor's awake slots are listed[sensor, : held[sensor]]
    listed: NDArray[np.int16]
    watchers: NDArray[np.uint16]  # (target, slot): how many awake sensors see it
    watched: Words  # (target, word): one bit for each slot of the cycle


class Classes(NamedTuple):
    """What isolation needs besides. For other objectives it is None, and is compiled away."""

    keys: Words
    signatures: Words  # (target, slot): the sum of its awake sensors' keys
    unwatched: Floats  # the weight of the targets with no signature, in each slot
    ring_starts: Indices  # a sensor's ring: the targets it misses that can look like one it sees
    ring: NDArray[np.uint32]
    table_signatures: Words  # a scratch hash table, empty between uses
    table_weights: Floats


def new_watch(problem: Problem) -> tuple[Watch, Classes | None]:
    """All sensors start asleep."""
    targets, slots = len(problem.weights), problem.slots
    watched = np.zeros((targets, -(-problem.cycle // 64)), dtype=np.uint64)
    if problem.cycle > slots:
        watched[:, -1] = 1 << slots % 64
    watch = Watch(
        objective=int(problem.objective),
        slots=slots,
        cycle=problem.cycle,
        first_sight_gain=problem.unseen_cost - slots * (slots - 1) / 2,
        budgets=problem.budgets,
        starts=problem.sees.indptr.astype(np.int64),
        targets=problem.sees.indices.astype(np.uint32),
        weights=problem.weights,
        awake=np.zeros((problem.sensors, slots), dtype=bool),
        held=np.zeros(problem.sensors, dtype=np.int64),
        listed=np.zeros((problem.sensors, problem.budgets.max()), dtype=np.int16),
        watchers=np.zeros((targets, slots), dtype=np.uint16),
        watched=watched,
    )
    if problem.objective is not Objective.ISOLATION:
        return watch, None
    ring = problem.footprints > problem.sees.astype(bool)
    table_size = 1 << int(2 * problem.reach.max()).bit_length()
    return watch, Classes(
        keys=sensor_keys(problem.sensors),
        signatures=np.zeros((targets, slots), dtype=np.uint64),
        unwatched=np.full(slots, problem.total_weight),
        ring_starts=ring.indptr.astype(np.int64),
        ring=ring.indices.astype(np.uint32),
        table_signatures=np.zeros(table_size, dtype=np.uint64),
        table_weights=np.zeros(table_size),
    )


@kernel
def load(watch: Watch, classes: Classes | None, awake: Mask) -> None:
    """Wake sensors that were all asleep."""
    for sensor in range(len(awake)):
        for slot in range(watch.slots):
            if awake[sensor, slot]:
                wake(watch, classes, sensor, slot)


@inlined
def wake(watch: Watch, classes: Classes | None, sensor: int, slot: int) -> None:
    watch.listed[sensor, watch.held[sensor]] = slot
    watch.held[sensor] += 1
    _toggle(watch, classes, sensor, slot, as_int(1))


@inlined
def sleep(watch: Watch, classes: Classes | None, sensor: int, place: int) -> int:
    """Give up the slot at this place in a sensor's list, and return it."""
    slot = as_int(watch.listed[sensor, place])
    watch.held[sensor] -= 1
    watch.listed[sensor, place] = watch.listed[sensor, watch.held[sensor]]
    _toggle(watch, classes, sensor, slot, as_int(-1))
    return slot


@inlined
def _toggle(watch: Watch, classes: Classes | None, sensor: int, slot: int, change: int) -> None:
    watch.awake[sensor, slot] = change > 0
    for target in watch.targets[watch.starts[sensor] : watch.starts[sensor + 1]]:
        before = watch.watchers[target, slot]
        watch.watchers[target, slot] = before + change
        flips = (before == 0) | (before + change == 0)
        watch.watched[target, slot >> 6] ^= np.uint64(flips) << np.uint64(slot & 63)
        if classes is not None:
            classes.signatures[target, slot] += classes.keys[sensor] * np.uint64(change)
            classes.unwatched[slot] -= flips * change * watch.weights[target]


@inlined
def gain(watch: Watch, classes: Classes | None, sensor: int, slot: int) -> float:
    """How much the cost would fall if a sensor that is asleep in this slot woke in it."""
    targets = watch.targets[watch.starts[sensor] : watch.starts[sensor + 1]]
    if classes is not None:
        return _pairs_told_apart(watch.weights, classes, targets, sensor, slot)
    total = 0.0
    if watch.objective == _COVERAGE:
        for target in targets:
            total += watch.weights[target] * (watch.watchers[target, slot] == 0)
    elif watch.cycle <= 64:
        for target in targets:
            total += watch.weights[target] * _wait_saved_in_word(watch, target, slot)
    else:
        for target in targets:
            if watch.watchers[target, slot] == 0:
                total += watch.weights[target] * _wait_saved(watch, target, slot)
    return total


@inlined
def _wait_saved_in_word(watch: Watch, target: int, slot: int) -> float:
    """Watching a slot cuts a gap in two. Each slot of the first part is spared the second."""
    bits, cycle = watch.watched[target, 0], np.uint64(watch.cycle)
    if bits == 0:
        return watch.first_sight_gain
    # Turn the cycle so that the slot is its lowest bit, then align it with the top of the word.
    turned = bits >> np.uint64(slot) | bits << (cycle - _ONE - np.uint64(slot)) << _ONE
    behind = leading_zeros(turned << (np.uint64(64) - cycle)) + _ONE
    return float(as_int(trailing_zeros(turned) * behind))


@inlined
def _wait_saved(watch: Watch, target: int, slot: int) -> float:
    """The same for a cycle of several words."""
    words, home, offset = watch.watched.shape[1], slot >> 6, np.uint64(slot & 63)
    word, bits = home, watch.watched[target, home] >> offset << offset
    for _ in range(words):
        if bits:
            break
        word = word + 1 if word + 1 < words else 0
        bits = watch.watched[target, word]
    if bits == 0:
        return watch.first_sight_gain
    ahead = 64 * word + as_int(trailing_zeros(bits)) - slot
    word, bits = home, watch.watched[target, home] & ((_ONE << offset) - _ONE)
    while bits == 0:
        word = word - 1 if word else words - 1
        bits = watch.watched[target, word]
    behind = slot - (64 * word + 63 - as_int(leading_zeros(bits)))
    return float((ahead + watch.cycle * (ahead < 0)) * (behind + watch.cycle * (behind < 0)))


@inlined
def _pairs_told_apart(
    weights: Floats, classes: Classes, targets: NDArray[np.uint32], sensor: int, slot: int
) -> float:
    """A sensor splits each class of look-alike targets into those it sees and the rest."""
    unwatched, told_apart = 0.0, 0.0
    for target in targets:
        signature = classes.signatures[target, slot]
        if signature:
            place = _place_in_table(classes, signature)
            classes.table_signatures[place] = signature
            classes.table_weights[place] += weights[target]
        else:
            unwatched += weights[target]
    for target in classes.ring[classes.ring_starts[sensor] : classes.ring_starts[sensor + 1]]:
        place = _place_in_table(classes, classes.signatures[target, slot])
        told_apart += weights[target] * classes.table_weights[place]
    for place in range(len(classes.table_weights)):
        classes.table_signatures[place] = 0
        classes.table_weights[place] = 0
    return float(told_apart + unwatched * (classes.unwatched[slot] - unwatched))


@inlined
def _place_in_table(classes: Classes, signature: np.uint64) -> int:
    last = len(classes.table_signatures) - 1
    place = as_int(signature) & last
    while classes.table_signatures[place] and classes.table_signatures[place] != signature:
        place = (place + 1) & last
    return place
