"""The schedule that catches arriving events soonest, by annealing."""

import math
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from planner.arrays import Floats, Indices, Mask
from planner.compiled import Words, below, inlined, kernel, new_stream, uniform, usable_cores
from planner.scheduling.arrivals import Arrivals, least_waits, waits_for
from planner.scheduling.baselines import random_slots
from planner.scheduling.effort import Effort
from planner.scheduling.measures import reaches
from planner.scheduling.solve import Solution, Solver

_CHAINS = 4
_TRIES = 6  # patterns for one sensor at once, its present one first
_LADDER = ((0, 0.9, 1), np.log([0.15, 0.003, 1e-6]))  # as shares of what a random change costs
_STEPS_FOR_A_SLOT = 6_000
_MOST_WORK = 3e10  # rows times slots, over all steps

Waits = NDArray[np.int32]


class _Events(NamedTuple):
    """Alike events are merged."""

    starts: Indices
    sensors: Indices
    lags: Indices
    patience: Indices
    weights: Floats
    sensor_starts: Indices
    sensor_events: Indices


class _Chain(NamedTuple):
    awake: Mask
    waits: Waits  # (sensor, slot), for two cycles: the slots until it is next awake
    tried_awake: Mask  # the rest is scratch
    tried_waits: Waits
    tried_costs: Floats
    others: Waits
    stream: Words


def solve_for_arrivals(
    arrivals: Arrivals, budgets: Indices, solver: Solver, *, seed: int, effort: Effort
) -> Solution:
    """`best` or `random`. The value is the mean number of slots until an event is caught."""
    chance, bound = np.random.default_rng(seed), arrivals.mean(least_waits(arrivals, budgets))
    if solver is Solver.RANDOM:
        schedules = [random_slots(budgets, arrivals.slots, chance)]
    else:
        schedules = _anneal(arrivals, budgets, effort, chance)
    values = [arrivals.mean(waits_for(arrivals, awake).mean(axis=1)) for awake in schedules]
    value = min(values)
    effort.report(1.0)
    return Solution(
        schedules[values.index(value)], value, value if reaches(value, bound) else bound
    )


def _anneal(
    arrivals: Arrivals, budgets: Indices, effort: Effort, chance: np.random.Generator
) -> list[Mask]:
    events, slots = _merged(arrivals, len(budgets)), arrivals.slots
    chains = [_evenly_spaced(budgets, slots, chance) for _ in range(_CHAINS)]
    sensors = np.flatnonzero((np.diff(events.sensor_starts) > 0) & (budgets < slots))
    if not len(sensors):
        return [chains[0].awake]
    sizes = np.diff(events.starts)
    step_work = (slots + 24) * (_TRIES * 4 + (sizes * (sizes + _TRIES)).sum() / len(sensors))
    default = min(_STEPS_FOR_A_SLOT * budgets[sensors].sum(), _MOST_WORK / step_work)
    pace = effort.start(default)
    steps = math.ceil(effort.round_steps(default) / _CHAINS)
    scale = max(_search(events, chains[0], sensors, 50, 0.0), 1e-300)
    done = 0.0
    with ThreadPoolExecutor(usable_cores()) as pool:
        while done < 1:
            temperature = scale * math.exp(np.interp(done, *_LADDER))
            tasks = [pool.submit(_search, events, c, sensors, steps, temperature) for c in chains]
            for task in tasks:
                task.result()
            done = pace.advance(steps * _CHAINS)
    return [chain.awake for chain in chains]


def _merged(arrivals: Arrivals, sensors: int) -> _Events:
    order = np.lexsort((arrivals.sensor, arrivals.event))
    pairs = np.column_stack([arrivals.sensor, arrivals.lag])[order]
    ids, firsts = np.unique(arrivals.event, return_index=True)
    weights: dict[tuple[int, bytes], float] = {}
    for event, rows in zip(ids, np.split(pairs, firsts)[1:], strict=True):
        key = (int(arrivals.patience[event]), rows.tobytes())
        weights[key] = weights.get(key, 0.0) + arrivals.weights[event]
    sensor, lag = np.frombuffer(b"".join(rows for _, rows in weights), np.int64).reshape(-1, 2).T
    sizes = np.array([len(rows) // pairs.strides[0] for _, rows in weights], dtype=np.int64)
    by_sensor = np.argsort(sensor, kind="stable")
    return _Events(
        starts=np.append(0, np.cumsum(sizes)),
        sensors=sensor.copy(),
        lags=lag.copy(),
        patience=np.array([patience for patience, _ in weights], dtype=np.int64),
        weights=np.array([*weights.values()]),
        sensor_starts=np.searchsorted(sensor[by_sensor], np.arange(sensors + 1)),
        sensor_events=np.repeat(np.arange(len(sizes)), sizes)[by_sensor],
    )


def _evenly_spaced(budgets: Indices, slots: int, chance: np.random.Generator) -> _Chain:
    awake = np.zeros((len(budgets), slots), bool)
    waits = np.zeros((len(budgets), 2 * slots), np.int32)
    for sensor, budget in enumerate(budgets.tolist()):
        awake[sensor, (np.arange(budget) * slots // budget + chance.integers(slots)) % slots] = True
        _count_waits(awake[sensor], waits[sensor])
    tried = (np.zeros((_TRIES, slots), bool), np.zeros((_TRIES, 2 * slots), np.int32))
    return _Chain(
        awake, waits, *tried, np.zeros(_TRIES), np.zeros(slots, np.int32), new_stream(chance)
    )


@kernel
def _count_waits(awake: Mask, waits: Waits) -> None:
    wait = 0
    for _ in range(2):  # the first pass finds the wait across the end of the cycle
        for slot in range(len(awake) - 1, -1, -1):
            wait = 0 if awake[slot] else wait + 1
            waits[slot] = waits[slot + len(awake)] = wait


@kernel
def _search(events: _Events, chain: _Chain, sensors: Indices, steps: int, heat: float) -> float:
    """Each step draws one of a few patterns for a sensor. Returns their mean difference in cost."""
    spread = 0.0
    for _ in range(steps):
        sensor = sensors[below(chain.stream, len(sensors))]
        _propose(chain, sensor)
        _price_proposals(events, chain, sensor)
        best, least = 0, np.inf
        for tried in range(_TRIES):
            # Gumbel noise makes the least of them a draw from the Boltzmann distribution.
            noise = math.log(-math.log(1e-300 + uniform(chain.stream)))
            if chain.tried_costs[tried] + heat * noise < least:
                best, least = tried, chain.tried_costs[tried] + heat * noise
            spread += abs(chain.tried_costs[tried] - chain.tried_costs[0])
        for slot in range(len(chain.others)):
            chain.awake[sensor, slot] = chain.tried_awake[best, slot]
        _count_waits(chain.awake[sensor], chain.waits[sensor])
    return spread / (steps * _TRIES)


@inlined
def _propose(chain: _Chain, sensor: int) -> None:
    """The present pattern, two turns of it, and shifts of one slot by jumps of every scale."""
    slots, stream = len(chain.others), chain.stream
    for tried in range(_TRIES):
        jump = int(math.exp(uniform(stream) * math.log(slots)))
        jump = jump if uniform(stream) < 0.5 else slots - jump
        turn, awake = jump if 1 <= tried <= 2 else 0, chain.tried_awake[tried]
        for slot in range(slots):
            awake[slot] = chain.awake[sensor, slot - turn]
        if tried > 2:
            slot = below(stream, slots)
            slot = (slot + chain.waits[sensor, slot]) % slots
            awake[slot], awake[slot - jump] = awake[slot - jump], True
        _count_waits(awake, chain.tried_waits[tried])


@inlined
def _price_proposals(events: _Events, chain: _Chain, sensor: int) -> None:
    others = chain.others
    for tried in range(_TRIES):
        chain.tried_costs[tried] = 0
    for event in events.sensor_events[
        events.sensor_starts[sensor] : events.sensor_starts[sensor + 1]
    ]:
        for slot in range(len(others)):
            others[slot] = events.patience[event]
        own_lag = np.int32(0)
        for row in range(events.starts[event], events.starts[event + 1]):
            lag = np.int32(events.lags[row])
            if events.sensors[row] == sensor:
                own_lag = lag
                continue
            waits = chain.waits[events.sensors[row], lag:]
            for slot in range(len(others)):
                others[slot] = min(others[slot], np.int32(lag + waits[slot]))
        for tried in range(_TRIES):
            waits, total = chain.tried_waits[tried, own_lag:], np.int64(0)
            for slot in range(len(others)):
                total += min(others[slot], np.int32(own_lag + waits[slot]))
            chain.tried_costs[tried] += events.weights[event] * total
