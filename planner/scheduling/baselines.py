"""The papers' solvers: random, greedy, and binary log-linear learning (BLLL)."""

import math
from dataclasses import replace

import numpy as np

from planner.arrays import Floats, Indices, Mask
from planner.compiled import Words, below, inlined, kernel, new_stream, uniform
from planner.errors import InputError
from planner.scheduling.effort import Effort, Pace
from planner.scheduling.problem import Objective, Problem
from planner.scheduling.watch import Classes, Watch, gain, load, new_watch, sleep, wake

MAX_GREEDY_WORK = 1e10

# Laszka et al. on delay, and Abbas et al. on coverage and isolation.
_TAU, _DELAY_STEPS = 1e-4, 5_000
_EPSILON, _LABELLING_STEPS = 0.015, 20_000

_WORK_AT_ONCE = 1_000_000  # between looks at the clock and at Ctrl-C


def random_slots(budgets: Indices, slots: int, chance: np.random.Generator) -> Mask:
    return chance.permuted(np.arange(slots) < budgets[:, None], axis=1)


def at_random(problem: Problem, chance: np.random.Generator) -> Mask:
    awake = random_slots(problem.budgets, problem.slots, chance)
    if problem.count:
        awake[chance.permutation(problem.sensors)[problem.count :]] = False
    return awake


def greedy(problem: Problem, effort: Effort) -> Mask:
    """Algorithm 1 of Abbas et al.: wake the sensor in the slot that gains most, until none can.

    Given a count, it first places the sensors greedily, as that paper's comparison does.
    """
    sensors = greedy_sites(problem)
    targets_read = np.diff(problem.footprints.indptr)
    work = problem.slots * int((problem.budgets * targets_read)[sensors].sum())
    if work > MAX_GREEDY_WORK:
        raise InputError("greedy would take too long on so many slots. Use --solver best.")
    watch, classes = new_watch(problem)
    leaves = 1 << problem.sensors.bit_length()
    hopes = np.full(2 * leaves, -np.inf)
    hopes[leaves + sensors] = np.inf
    for node in range(leaves - 1, 0, -1):
        hopes[node] = max(hopes[2 * node], hopes[2 * node + 1])
    pace = Pace(int(problem.budgets[sensors].sum()), None, effort.report)
    looks = 1 + _WORK_AT_ONCE // (problem.slots * int(targets_read.max()))
    while pace.left:
        pace.advance(_wake_greedily(watch, classes, hopes, looks))
    return watch.awake


def greedy_sites(problem: Problem) -> Indices:
    """The sensors to use. Given a count, each next one sees the most that is still unseen."""
    if problem.count is None:
        return np.arange(problem.sensors)
    unseen, sees = problem.weights.copy(), problem.sees.astype(np.float64)
    is_chosen = np.zeros(problem.sensors, dtype=bool)
    for _ in range(problem.count):
        # Once all is seen, what decides is how much a site sees again.
        site = np.where(is_chosen, -1, sees @ (unseen + 1e-9 * problem.weights)).argmax()
        is_chosen[site] = True
        unseen[sees.indices[sees.indptr[site] : sees.indptr[site + 1]]] = 0
    return np.flatnonzero(is_chosen)


def blll(
    problem: Problem, effort: Effort, chance: np.random.Generator, noise: float | None = None
) -> Mask:
    """A random sensor is offered random slots, and takes them by a logistic rule.

    `noise` is the papers' τ for delay, and their ε otherwise. Given a count, the offer includes a
    random site, as in Algorithm 3 of Abbas et al.
    """
    if problem.objective in (Objective.DELAY, Objective.DELAY_ONCE):
        temperature = (noise or _TAU) * problem.slots * problem.total_weight
        pace = replace(effort, share=1.0).start(_DELAY_STEPS)
    else:
        temperature = -1 / math.log(noise or _EPSILON)  # the printed exponent has the wrong sign
        pace = replace(effort, share=1.0).start(_LABELLING_STEPS)
    watch, classes = new_watch(problem)
    load(watch, classes, at_random(problem, chance))
    sensors, stream = np.flatnonzero(watch.held), new_stream(chance)
    old_slots = np.empty(problem.slots, dtype=np.int64)
    at_once = 1 + _WORK_AT_ONCE // int((problem.budgets * problem.reach).max())
    done = 0.0
    while done < 1:
        steps = min(at_once, pace.left)
        _learn(watch, classes, sensors, old_slots, steps, temperature, stream)
        done = pace.advance(steps)
    return watch.awake


@kernel
def _wake_greedily(watch: Watch, classes: Classes | None, hopes: Floats, looks: int) -> int:
    """Look at the most hopeful sensors, and return how many slots were given out.

    Gains only fall, so a sensor's last best gain caps its next. `hopes` is a tree of their maxima.
    """
    leaves, given = len(hopes) // 2, 0
    for _ in range(looks):
        if hopes[1] == -np.inf:
            break
        node = 1
        while node < leaves:
            node = 2 * node + (hopes[2 * node + 1] > hopes[2 * node])
        sensor, best_slot, best_gain = node - leaves, 0, -np.inf
        for slot in range(watch.slots):
            if not watch.awake[sensor, slot]:
                slot_gain = gain(watch, classes, sensor, slot)
                if slot_gain > best_gain:
                    best_slot, best_gain = slot, slot_gain
        _set_hope(hopes, node, best_gain)
        if best_gain == hopes[1]:
            wake(watch, classes, sensor, best_slot)
            given += 1
            if watch.held[sensor] == watch.budgets[sensor]:
                _set_hope(hopes, node, -np.inf)
    return given


@inlined
def _set_hope(hopes: Floats, node: int, hope: float) -> None:
    hopes[node] = hope
    while node > 1:
        node //= 2
        hopes[node] = max(hopes[2 * node], hopes[2 * node + 1])


@kernel
def _learn(
    watch: Watch,
    classes: Classes | None,
    sensors: Indices,
    old_slots: Indices,
    steps: int,
    temperature: float,
    stream: Words,
) -> None:
    for _ in range(steps):
        player = below(stream, len(sensors))
        sensor = sensors[player]
        held, change = watch.held[sensor], 0.0
        for place in range(held):
            old_slots[place] = sleep(watch, classes, sensor, 0)
            change -= gain(watch, classes, sensor, old_slots[place])
        site = sensor if len(sensors) == len(watch.held) else below(stream, len(watch.held))
        while watch.held[site]:
            site = below(stream, len(watch.held))
        while watch.held[site] < watch.budgets[site]:
            slot = below(stream, watch.slots)
            if not watch.awake[site, slot]:
                change += gain(watch, classes, site, slot)
                wake(watch, classes, site, slot)
        if uniform(stream) < 1 / (1 + math.exp(-change / temperature)):
            sensors[player] = site
            continue
        while watch.held[site]:
            sleep(watch, classes, site, 0)
        for place in range(held):
            wake(watch, classes, sensor, old_slots[place])
