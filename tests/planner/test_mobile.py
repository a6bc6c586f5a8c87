"""Droplets, receivers, beacons and legs, against random walks and brute force."""

import itertools
import random

import numpy as np
import pytest

from planner.mobile.beacons import place_beacons
from planner.mobile.droplets import plan_insertion
from planner.mobile.passage import pass_chances
from planner.mobile.receivers import place_receivers

from support import model_of, random_model, walk


def zone_of(seed):
    model = random_model(seed)
    return model.flows, random.Random(seed).sample(range(len(model.network.link_ids)), 6)


def slow_legs(flows, start, beacons):
    """Follow every walk that repeats no link more than twice, as far as its first beacon."""
    legs = {}

    def follow(node, so_far):
        for link in np.flatnonzero((flows.tail == node) & (flows.flow_lps > 0)).tolist():
            if flows.head[link] in beacons:
                legs.setdefault(int(flows.head[link]), set()).update([*so_far, link])
            elif so_far.count(link) < 2:
                follow(flows.head[link], [*so_far, link])

    follow(start, [])
    return legs


@pytest.mark.parametrize("seed", range(40))
def test_a_leg_is_the_links_of_all_beacon_free_walks(seed):
    flows, beacons = random_model(seed).flows, set(random.Random(seed).sample(range(7), 3))
    for start in beacons:
        assert flows.legs_from(start, beacons) == slow_legs(flows, start, beacons)


@pytest.mark.parametrize("seed", range(8))
def test_pass_chances_agree_with_random_walks(seed):
    flows, chance = random_model(seed).flows, random.Random(seed)
    links = range(len(flows.tail))
    walks = [set(walk(flows, 0, chance, steps=80)) for _ in range(1500)]
    seen = [np.mean([link in passed for passed in walks]) for link in links]
    assert pass_chances(flows, [0], links)[:, 0] == pytest.approx(seen, abs=0.05)


def test_on_a_cycle_the_chance_is_not_the_expected_number_of_passes():
    leaky = model_of(("a", "b", 2), ("b", "a", 1), ("b", "c", 1)).flows
    assert pass_chances(leaky, [0], [0, 1, 2])[:, 0] == pytest.approx([1, 0.5, 1])
    closed = model_of(("a", "b", 1), ("b", "c", 1), ("c", "b", 1), ("a", "d", 3)).flows
    assert pass_chances(closed, [0], [1, 2])[:, 0] == pytest.approx([0.25, 0.25])


def test_the_papers_example_2_needs_exactly_two_droplets():
    flows = model_of(("v2", "v3", 1), ("v2", "v4", 1), ("v3", "v5", 1)).flows
    insertion = plan_insertion(flows, [0, 1, 2], coverage=0.75, most_per_pipe=60)
    assert (insertion.droplets, insertion.bound) == ({0: 2}, 2)


def test_pipes_with_little_or_no_flow_are_listed():
    flows = model_of(("a", "b", 1000), ("a", "c", 1), ("a", "d", 0)).flows
    insertion = plan_insertion(flows, [0, 1, 2], coverage=0.99, most_per_pipe=60)
    assert (insertion.droplets, insertion.unreached) == ({0: 1}, (1, 2))
    assert plan_insertion(flows, [2], coverage=0.99, most_per_pipe=60).droplets == {}


@pytest.mark.parametrize("seed", range(15))
def test_no_fewer_droplets_reach_the_coverage(seed):
    flows, zone = zone_of(seed)
    insertion = plan_insertion(flows, zone, coverage=0.7, most_per_pipe=60)
    starts = sorted(set(flows.tail[flows.flowing(zone)].tolist()))
    misses = 1 - pass_chances(flows, starts, sorted(set(zone) - set(insertion.unreached)))

    def covers(columns):
        return (misses[:, list(columns)].prod(axis=1) <= 0.3 + 1e-6).all()

    chosen = [starts.index(node) for node, n in insertion.droplets.items() for _ in range(n)]
    assert covers(chosen)
    fewer = itertools.combinations_with_replacement(range(len(starts)), len(chosen) - 1)
    assert not any(map(covers, fewer))
    assert insertion.bound == len(chosen)


@pytest.mark.parametrize("seed", range(30))
def test_a_droplet_meets_a_receiver_before_it_leaves_the_zone(seed):
    (flows, zone), chance = zone_of(seed), random.Random(seed)
    receivers = place_receivers(flows, zone)
    for pipe in flows.flowing(zone) * 10:
        onward = walk(flows, flows.head[pipe], chance, steps=60)
        in_zone = itertools.takewhile(lambda link: link in zone, [pipe, *onward])
        assert any(flows.head[link] in receivers for link in in_zone)


@pytest.mark.parametrize("seed", range(30))
def test_no_loop_through_the_zone_is_without_a_receiver(seed):
    flows, zone = zone_of(seed)
    receivers = set(place_receivers(flows, zone[:3]))
    for pipe in flows.flowing(zone[:3]):
        for node in {flows.tail[pipe], flows.head[pipe]} - receivers:
            assert node not in slow_legs(flows, node, receivers | {node})


def test_a_loop_with_no_way_out_gets_one_receiver():
    flows = model_of(("s", "a", 1), ("a", "b", 2), ("b", "c", 2), ("c", "a", 1)).flows
    assert place_receivers(flows, range(4)) == (1,)


@pytest.mark.parametrize("seed", range(30))
def test_beacons_keep_legs_short_and_none_can_be_spared(seed):
    flows, zone = zone_of(seed)
    fixed = {*plan_insertion(flows, zone, coverage=0.9, most_per_pipe=60).droplets}
    fixed |= set(place_receivers(flows, zone))

    def worst(beacons):
        legs = [leg for start in beacons for leg in slow_legs(flows, start, beacons).values()]
        return max(len(leg & set(zone)) for leg in legs)

    placed = place_beacons(flows, zone, fixed=fixed, max_suspects=1)
    beacons = fixed | set(placed.nodes)
    assert worst(beacons) == placed.worst_suspects == worst(set(range(7)))
    assert all(worst(beacons - {node}) > placed.worst_suspects for node in placed.nodes)
