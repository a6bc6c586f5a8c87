"""The demo's choices, and the planner's stages put together into a plan."""

from collections.abc import Sequence
from dataclasses import replace

from planner.events.bursts import burst_impacts, burst_sites
from planner.mobile.beacons import place_beacons
from planner.mobile.droplets import plan_insertion
from planner.mobile.receivers import place_receivers
from planner.placement.cover import cover_events
from planner.plan import Flows, Network, Plan, Release, Role, Step, Timing
from planner.scheduling.effort import Effort
from planner.scheduling.problem import Objective, make_problem
from planner.scheduling.solve import solve

RANGE_HOPS = 2
TIMING = Timing(slots=12, slot_s=300, heartbeat_s=7200)
AWAKE_SLOTS = 2
SCHEDULING_EFFORT = 0.05  # of what `schedule` spends. Sensors this sparse need little.
COVERAGE = 0.99
MOST_DROPLETS_PER_PIPE = 60
MAX_SUSPECTS = 2


def plan_sensors(network: Network, seed: int) -> Plan:
    """Sensors that watch every pipe, and their schedule."""
    sites = burst_sites(network, range_hops=RANGE_HOPS)
    bursts = burst_impacts(network, sites, range_hops=RANGE_HOPS)
    cover = cover_events(bursts)
    seen = bursts.at_sites(cover.sites)
    problem = make_problem(seen, Objective.DELAY, slots=TIMING.slots, budgets=AWAKE_SLOTS)
    schedule = solve(problem, seed=seed, effort=Effort(share=SCHEDULING_EFFORT))
    steps = {
        "placement": Step({"range_hops": RANGE_HOPS}, len(cover.sites), cover.bound),
        "schedule": Step({"awake": AWAKE_SLOTS}, schedule.value, schedule.bound, seed),
    }
    plan = Plan(network, bursts=bursts, timing=TIMING, steps=steps)
    return plan.adding(Role.SENSOR, cover.sites, schedule.slots_by_sensor(cover.sites))


def plan_search(
    plan: Plan, zone: Sequence[str], flows: Flows, model_time_s: int
) -> tuple[Plan, list[str]]:
    """Add droplets, receivers and beacons for a zone. Also return the pipes out of their reach."""
    network = plan.network
    pipes = [network.link_index[pipe_id] for pipe_id in zone]
    insertion = plan_insertion(
        flows, pipes, coverage=COVERAGE, most_per_pipe=MOST_DROPLETS_PER_PIPE
    )
    receivers = place_receivers(flows, pipes)
    fixed = {*insertion.droplets, *receivers}
    beacons = place_beacons(flows, pipes, fixed=fixed, max_suspects=MAX_SUSPECTS)
    nodes_by_role = {
        Role.RECEIVER: list(receivers),
        # An insertion point counts as a beacon, so it gets one. A receiver announces itself.
        Role.BEACON: sorted({*beacons.nodes, *insertion.droplets} - set(receivers)),
        Role.DROPLET: [node for node, count in insertion.droplets.items() for _ in range(count)],
    }
    for role, nodes in nodes_by_role.items():
        plan = plan.adding(role, (network.node_ids[node] for node in nodes))
    droplet_options = {"coverage": COVERAGE, "most_per_pipe": MOST_DROPLETS_PER_PIPE}
    steps = {
        "droplets": Step(droplet_options, sum(insertion.droplets.values()), insertion.bound),
        "beacons": Step({"max_suspects": MAX_SUSPECTS}, beacons.worst_suspects),
    }
    plan = replace(
        plan, release=Release(tuple(zone), model_time_s, flows), steps={**plan.steps, **steps}
    )
    return plan, [network.link_ids[pipe] for pipe in insertion.unreached]
