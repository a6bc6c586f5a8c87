"""Who sees what, placement and scheduling, against their definitions and brute force."""

import itertools

import networkx as nx
import numpy as np
import pytest

from planner.errors import InputError
from planner.events.bursts import burst_impacts, burst_sites
from planner.network.reading import read_model
from planner.placement.cover import cover_events
from planner.scheduling.delay import least_delays, mean_delays
from planner.scheduling.stagger import stagger

from support import model_of, packaged, random_model


def impacts_of(network, range_hops=2):
    return burst_impacts(network, network.junctions, range_hops=range_hops)


def slow_delay(watched, slots):
    waits = [min((slot - start) % slots for slot in watched) for start in range(slots)]
    return sum(waits) / slots


def slow_schedule_delay(impacts, awake_slots, slots):
    watched = {}
    for sensor, awake in awake_slots.items():
        for event in impacts.seen_from(sensor):
            watched.setdefault(event, set()).update(awake)
    return np.mean([slow_delay(slot_set, slots) for slot_set in watched.values()])


@pytest.mark.parametrize("range_hops", [0, 1, 2, 3])
def test_a_pipe_is_as_far_as_its_farther_end(range_hops):
    network = read_model(packaged("BWSN_Network_1")).network
    impacts, graph = impacts_of(network, range_hops), nx.Graph(network.link_ends.tolist())
    for site in network.junctions.tolist():
        hops = nx.shortest_path_length(graph, site)
        expected = {
            network.link_ids[pipe]
            for pipe in network.pipes
            if max(hops[end] for end in network.link_ends[pipe]) <= range_hops
        }
        assert impacts.seen_from(network.node_ids[site]) == expected


def test_a_pipe_with_no_junction_near_is_watched_from_a_tank():
    network = read_model(packaged("cv_controls")).network
    assert cover_events(impacts_of(network)).unseen == network.link_ids
    sites = burst_sites(network, range_hops=2)
    cover = cover_events(burst_impacts(network, sites, range_hops=2))
    assert (len(cover.sites), cover.unseen) == (1, ())


@pytest.mark.parametrize("seed", range(20))
def test_the_cover_is_as_small_as_brute_force_finds(seed):
    impacts = impacts_of(random_model(seed, nodes=11, extra_links=2).network, 1 + seed % 2)

    def covers(sites):
        return set().union(*map(impacts.seen_from, sites)) == set(impacts.event_ids)

    fewest = next(
        count
        for count in itertools.count()
        if any(map(covers, itertools.combinations(impacts.site_ids, count)))
    )
    cover = cover_events(impacts)
    assert covers(cover.sites)
    assert len(cover.sites) == cover.bound == fewest


@pytest.mark.parametrize("slots", [1, 5, 8])
def test_delays_and_their_bound_over_every_possible_pattern(slots):
    patterns = np.array(list(itertools.product([False, True], repeat=slots))[1:])
    delays = mean_delays(patterns)
    assert delays == pytest.approx([slow_delay(np.flatnonzero(row), slots) for row in patterns])
    counts = np.arange(1, slots + 2)
    least = [delays[patterns.sum(axis=1) == min(count, slots)].min() for count in counts]
    assert least_delays(counts, slots) == pytest.approx(least)


@pytest.mark.parametrize("seed", range(8))
def test_the_schedule_is_a_local_optimum_and_its_bound_holds(seed):
    impacts, slots = impacts_of(random_model(seed).network, 1), 5
    sensors = impacts.site_ids[:3]
    schedule = stagger(impacts, sensors, slots=slots, awake=2, seed=seed)
    assert all(len(set(awake)) == 2 for awake in schedule.awake_slots.values())
    assert schedule.delay_slots == pytest.approx(
        slow_schedule_delay(impacts, schedule.awake_slots, slots)
    )
    for sensor, shift in itertools.product(sensors, range(slots)):
        moved = {sensor: [(slot + shift) % slots for slot in schedule.awake_slots[sensor]]}
        assert (
            slow_schedule_delay(impacts, schedule.awake_slots | moved, slots)
            >= schedule.delay_slots - 1e-9
        )
    choices = itertools.product(itertools.combinations(range(slots), 2), repeat=3)
    best = min(
        slow_schedule_delay(impacts, dict(zip(sensors, c, strict=True)), slots) for c in choices
    )
    assert schedule.bound <= best + 1e-9


def test_two_sensors_on_one_pipe_take_turns():
    schedule = stagger(impacts_of(model_of(("a", "b", 1)).network), "ab", slots=4, awake=2, seed=0)
    assert sorted(schedule.awake_slots.values()) == [(0, 2), (1, 3)]
    assert schedule.delay_slots == schedule.bound == 0


def test_a_budget_larger_than_the_cycle_is_refused():
    with pytest.raises(InputError, match="awake in 5 of 4 slots"):
        stagger(impacts_of(model_of(("a", "b", 1)).network), "ab", slots=4, awake=5, seed=0)
