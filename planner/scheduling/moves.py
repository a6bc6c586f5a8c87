"""The annealer's moves. Each returns how much it lowered the cost, or 0 if it was undone."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from planner.arrays import Floats, Indices
from planner.compiled import Words, as_int, below, inlined, kernel, leading_zeros, uniform
from planner.scheduling.watch import Classes, Watch, gain, sleep, wake

_SWAP_SHARE = 0.5
_RELOCATION_SHARE = 0.3
_FAR_SHARE = 0.3  # of relocations
_TRIES = as_int(4)  # slots tried for each one given up, which spreads the cost of giving it up
_TRIES_TO_FILL = as_int(16)


class Neighbours(NamedTuple):
    """A sensor may trade slots with one that shares a target, and is in its own group."""

    starts: Indices  # a target is seen by sensors[starts[target] : starts[target + 1]]
    sensors: NDArray[np.uint32]
    group: Indices


@kernel
def rearrange(
    watch: Watch,
    classes: Classes | None,
    neighbours: Neighbours,
    sensors: Indices,
    old_slots: Indices | None,
    steps: int,
    temperature: float,
    stream: Words,
) -> float:
    """Move these sensors' slots. Given room for `old_slots`, move the sensors themselves too."""
    gained, turn = 0.0, below(stream, len(sensors))
    for _ in range(steps):
        turn = turn + 1 if turn + 1 < len(sensors) else 0
        sensor = sensors[turn]
        other = _neighbour(watch, neighbours, sensor, stream)
        if old_slots is not None and uniform(stream) < _RELOCATION_SHARE:
            site = below(stream, len(watch.held)) if uniform(stream) < _FAR_SHARE else other
            if not watch.held[site]:
                gained += _relocate(watch, classes, sensor, site, old_slots, temperature, stream)
                sensors[turn] = site if watch.held[site] else sensor
            continue
        slot = sleep(watch, classes, sensor, below(stream, watch.held[sensor]))
        may_swap = other != sensor and neighbours.group[other] == neighbours.group[sensor]
        if may_swap and watch.held[other] and uniform(stream) < _SWAP_SHARE:
            slot, change = _swap(watch, classes, sensor, slot, other, temperature, stream)
        else:
            slot, change = _shift(watch, classes, sensor, slot, _TRIES, temperature, stream)
        wake(watch, classes, sensor, slot)
        gained += change
    return gained


@kernel
def fill(watch: Watch, classes: Classes | None, sensors: Indices, stream: Words) -> None:
    """Spend what is left of these sensors' budgets, each slot on the best of a few."""
    for held in range(watch.listed.shape[1]):
        for sensor in sensors:
            if watch.held[sensor] == held < watch.budgets[sensor]:
                slot = _asleep_from(watch, sensor, below(stream, watch.slots))
                slot, _ = _shift(watch, classes, sensor, slot, _TRIES_TO_FILL, 0.0, stream)
                wake(watch, classes, sensor, slot)


@kernel
def sample_losses(
    watch: Watch, classes: Classes | None, sensors: Indices, losses: Floats, stream: Words
) -> None:
    """What random shifts would cost. This sets the scale of the temperature."""
    for sample in range(len(losses)):
        sensor = sensors[below(stream, len(sensors))]
        slot = sleep(watch, classes, sensor, below(stream, watch.held[sensor]))
        other = _asleep_from(watch, sensor, below(stream, watch.slots))
        losses[sample] = gain(watch, classes, sensor, slot) - gain(watch, classes, sensor, other)
        wake(watch, classes, sensor, slot)


@inlined
def _shift(
    watch: Watch,
    classes: Classes | None,
    sensor: int,
    slot: int,
    tries: int,
    temperature: float,
    stream: Words,
) -> tuple[int, float]:
    """Look for another place for a slot that the sensor has given up."""
    first_gain = slot_gain = gain(watch, classes, sensor, slot)
    scales = 64 - as_int(leading_zeros(np.uint64(watch.slots)))
    for _ in range(tries):
        # Every scale of jump is as likely, so a long cycle gets fine steps too.
        farthest = watch.slots >> below(stream, scales)
        jump = below(stream, 2 * farthest) - farthest
        other = slot + jump + (jump >= 0)
        other += watch.slots * (as_int(other < 0) - as_int(other >= watch.slots))
        if not watch.awake[sensor, other]:
            other_gain = gain(watch, classes, sensor, other)
            if _accepts(other_gain - slot_gain, temperature, stream):
                slot, slot_gain = other, other_gain
    return slot, slot_gain - first_gain


@inlined
def _swap(
    watch: Watch,
    classes: Classes | None,
    sensor: int,
    slot: int,
    other: int,
    temperature: float,
    stream: Words,
) -> tuple[int, float]:
    """Trade a slot that the sensor has given up for one of a neighbour's.

    The targets that both see notice nothing, so this passes where either shift alone is refused.
    """
    place = below(stream, watch.held[other])
    theirs = as_int(watch.listed[other, place])
    if theirs == slot or watch.awake[sensor, theirs] or watch.awake[other, slot]:
        return slot, 0.0
    change = -gain(watch, classes, sensor, slot)
    sleep(watch, classes, other, place)
    change += gain(watch, classes, other, slot) - gain(watch, classes, other, theirs)
    wake(watch, classes, other, slot)
    change += gain(watch, classes, sensor, theirs)
    if _accepts(change, temperature, stream):
        return theirs, change
    sleep(watch, classes, other, watch.held[other] - 1)
    wake(watch, classes, other, theirs)
    return slot, 0.0


@inlined
def _relocate(
    watch: Watch,
    classes: Classes | None,
    sensor: int,
    site: int,
    old_slots: Indices,
    temperature: float,
    stream: Words,
) -> float:
    """Take a sensor to an empty site, and fit its slots to what is needed there."""
    held, change = watch.held[sensor], 0.0
    for place in range(held):
        old_slots[place] = sleep(watch, classes, sensor, 0)
        change -= gain(watch, classes, sensor, old_slots[place])
    for place in range(watch.budgets[site]):
        slot = old_slots[place] if place < held else below(stream, watch.slots)
        slot = _asleep_from(watch, site, slot)
        slot, _ = _shift(watch, classes, site, slot, _TRIES, temperature, stream)
        change += gain(watch, classes, site, slot)
        wake(watch, classes, site, slot)
    if _accepts(change, temperature, stream):
        return change
    while watch.held[site]:
        sleep(watch, classes, site, 0)
    for place in range(held):
        wake(watch, classes, sensor, old_slots[place])
    return 0.0


@inlined
def _accepts(change: float, temperature: float, stream: Words) -> bool:
    """Metropolis's rule. The logarithm is skipped where the answer is all but certain."""
    if change >= 0:
        return True
    return change > -12 * temperature and change > temperature * math.log(uniform(stream))


@inlined
def _neighbour(watch: Watch, neighbours: Neighbours, sensor: int, stream: Words) -> int:
    """A sensor that shares a target with this one, perhaps itself."""
    first, last = watch.starts[sensor], watch.starts[sensor + 1]
    if first == last:
        return sensor
    target = watch.targets[first + below(stream, last - first)]
    first, last = neighbours.starts[target], neighbours.starts[target + 1]
    return as_int(neighbours.sensors[first + below(stream, last - first)])


@inlined
def _asleep_from(watch: Watch, sensor: int, slot: int) -> int:
    while watch.awake[sensor, slot]:
        slot = slot + 1 if slot + 1 < watch.slots else 0
    return slot
