"""The ways in which the map can shade the pipes."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from gateway.map.drawing import Drawing, Layer
from mainswatch.report.options import awake_mask, is_scheduled
from mainswatch.words import figure
from planner.arrays import Floats, mask_of
from planner.mobile.passage import Passage
from planner.mobile.survey import Deployment, Survey
from planner.plan import Impacts, Plan, Role
from planner.scheduling.measures import by_event

_SHADES = 5
_MOST_IN_BOLD = 500
_LEAST_COVERED = 0.001


@dataclass(frozen=True)
class Shading:
    title: str
    meaning: str
    keys: list[tuple[str, str]]  # a style and its range, best first
    layers: list[Layer]
    blind: tuple[str, ...]


def shadings(plan: Plan, drawing: Drawing) -> list[Shading]:
    return [_shading(drawing, *each) for each in _measures(plan)]


_Measure = tuple[str, str, dict[str, float], Callable[[float], str]]  # NaN for a blind spot


def _measures(plan: Plan) -> Iterator[_Measure]:
    """A share is given as the share that is missed, so that more is always worse."""
    sensors, percent = plan.with_role(Role.SENSOR), lambda missed: f"{1 - missed:.0%}"
    if plan.contamination:
        is_seen = plan.contamination.is_seen
        meaning = (
            "How long a contaminant that enters at a pipe's ends takes to reach a sensor. Of "
            f"{len(is_seen):,} events, {np.count_nonzero(~is_seen):,} reach none, and are left out."
        )
        yield "Contamination", meaning, _minutes_to_a_sensor(plan, plan.contamination), _minutes
    if plan.bursts and plan.timing and is_scheduled(plan):
        seen = plan.bursts.at_sites([sensor.node for sensor in sensors])
        delays, shares = by_event(seen, awake_mask(plan, plan.timing))
        meaning = "The mean wait from a burst until a sensor within range is awake."
        yield "Delay", meaning, _named(seen.event_ids, delays * plan.timing.slot_s / 60), _minutes
        missed = _named(seen.event_ids, np.where(shares > 0, 1 - shares, np.nan))
        yield (
            "Coverage",
            "The share of slots in which a sensor within range is awake.",
            missed,
            percent,
        )
    if plan.with_role(Role.DROPLET):
        meaning = "The chance that a droplet passes and then meets a receiver, in steady flows."
        yield "Droplet coverage", meaning, _missed_by_droplets(plan), percent


def _minutes(value: float) -> str:
    return f"{figure(value)} min"


def _named(ids: tuple[str, ...], values: Floats) -> dict[str, float]:
    return dict(zip(ids, values.tolist(), strict=True))


def _minutes_to_a_sensor(plan: Plan, table: Impacts) -> dict[str, float]:
    """For each pipe, the mean over the detected events that start at its ends. It is a blind spot
    if, from either end, none is detected."""
    network, soonest = plan.network, np.full(len(table.event_ids), np.inf)
    np.minimum.at(soonest, table.event, table.impact)
    sources = table.sources(network.node_index)
    source = np.array([network.node_index[sources[name]] for name in table.event_ids])
    is_seen, ends = np.isfinite(soonest), network.link_ends[network.pipes]
    events, seen, minutes = (
        np.bincount(source, weights, len(network.node_ids))[ends]
        for weights in (None, is_seen, np.where(is_seen, soonest, 0))
    )
    means = minutes.sum(axis=1) / seen.sum(axis=1).clip(1)
    means[((events > 0) & (seen == 0)).any(axis=1)] = np.nan
    is_rated = np.asarray(events.any(axis=1))
    return _named(
        tuple(network.link_ids[pipe] for pipe in network.pipes[is_rated]), means[is_rated]
    )


def _missed_by_droplets(plan: Plan) -> dict[str, float]:
    network, release, journey = plan.network, plan.release, plan.journey()
    assert release is not None
    assert journey is not None
    starts, receivers = (
        [network.node_index[device.node] for device in plan.with_role(role)]
        for role in (Role.DROPLET, Role.RECEIVER)
    )
    listening = [network.node_index[device.node] for device in plan.devices if device.listens]
    zone = np.array([network.link_index[pipe] for pipe in release.zone])
    masks = (mask_of(nodes, journey.nodes) for nodes in (starts, receivers, listening))
    survey = Survey(Passage.at(journey, release.model_time_s), zone, *masks)
    covered = survey.measure(Deployment(np.array(starts), tuple(receivers))).covered
    return _named(release.zone, np.where(covered >= _LEAST_COVERED, 1 - covered, np.nan))


def _shading(
    drawing: Drawing,
    title: str,
    meaning: str,
    by_pipe: dict[str, float],
    write: Callable[[float], str],
) -> Shading:
    """Each shade has about as many different figures, so the worst places always stand out."""
    values, pipes = np.array([*by_pipe.values()]).round(6), np.array([*by_pipe], dtype=object)
    # Figures that differ only in a third digit are not worth two shades.
    rough, is_known = np.array([float(f"{each:.2g}") for each in values]), ~np.isnan(values)
    tops = np.unique(rough[is_known])
    if len(tops) > _SHADES:
        shares = np.arange(1, _SHADES + 1) / _SHADES
        tops = np.unique(np.quantile(tops, shares, method="lower"))
    keys, layers, shade = [], [], np.searchsorted(tops, rough)
    for number in range(len(tops)):
        style = f"shade-{round(number * (_SHADES - 1) / max(1, len(tops) - 1))}"
        own = values[shade == number]
        keys.append((style, " to ".join(dict.fromkeys((write(own.min()), write(own.max()))))))
        remarks = dict(zip(pipes[shade == number], map(write, own), strict=True))
        layers.append(drawing.links(remarks, style))
    blind = tuple(pipes[~is_known])
    style = "unwatched" + " many" * (len(blind) > _MOST_IN_BOLD)
    layers.append(drawing.links(dict.fromkeys(blind, "blind spot"), style))
    return Shading(title, meaning, keys, layers, blind)
