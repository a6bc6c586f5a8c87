"""From a request to a deployment, and what it would achieve."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from mainswatch.droplets.request import MOST_PER_PIPE, Request
from mainswatch.droplets.result import ChangingFlows, DropletsResult
from mainswatch.journeys import (
    HOUR_S,
    link_ids,
    node_ids,
    parse_hour_s,
    parse_journey_s,
    read_history,
    read_sites,
    read_zone,
)
from planner.arrays import Floats, Indices, Mask, mask_of
from planner.errors import InputError
from planner.mobile.deploy import coverage_bound, deploy, sketch
from planner.mobile.drift import Drift, Drifted
from planner.mobile.insertion import plan_insertion
from planner.mobile.passage import Passage
from planner.mobile.receivers import best_receivers, fewest_receivers
from planner.mobile.survey import Deployment, Survey
from planner.network.reading import Model

_DAY_S = 24 * HOUR_S
_FINALISTS = 3  # hours that are planned in full, after a sketch of each
_MOST_IN_ALL = 2_000_000
_DIGITS = 7  # the solves are no surer

Progress = Callable[[float], None]


@dataclass(frozen=True, eq=False)
class Planned:
    time_s: int
    survey: Survey
    deployment: Deployment
    widest: float | None = None
    is_abridged: bool = False
    droplets_bound: int | None = None
    faint: Indices = field(default_factory=lambda: np.empty(0, dtype=np.int64))


class Job:
    """Making one reads and checks all the input, so a mistake never costs a search."""

    def __init__(self, request: Request, model: Model, static: Mask) -> None:
        self._request, self._network, self._static = request, model.network, static
        self._zone = read_zone(request.zone, model.network)
        self._may_insert = read_sites(request.insert_at, model.network, "--insert-at")
        self._may_receive = read_sites(request.receive_at, model.network, "--receive-at")
        self._time_s = None if request.hour == "best" else parse_hour_s(request.hour or 0)
        self.journey_s = parse_journey_s(request.journey)
        midnight_s = (self._time_s or 0) // _DAY_S * _DAY_S
        self._hours_s = range(midnight_s, midnight_s + _DAY_S, HOUR_S)
        until_s = midnight_s + _DAY_S + self.journey_s
        self.history = read_history(model, midnight_s, until_s, request.split)

    def plan(self, progress: Progress) -> Planned:
        if self._time_s is not None or not self._flows_change:
            return self._plan_at(self._time_s or 0, progress)
        sketched = {}
        for time_s in self._hours_s:
            sketched[time_s] = self._simulate_drift(self._sketch_at(time_s), time_s)[0].coverage
            progress(len(sketched) / len(self._hours_s) / 2)
        finalists = []
        for time_s in sorted(sketched, key=lambda time_s: -sketched[time_s])[:_FINALISTS]:
            finalists.append(self._plan_at(time_s, lambda done: None))
            progress((1 + len(finalists) / _FINALISTS) / 2)
        return max(
            finalists,
            key=lambda each: self._simulate_drift(each.deployment, each.time_s)[0].coverage,
        )

    def result(self, planned: Planned, static_life_days: float | None) -> DropletsResult:
        network, survey, deployment = self._network, planned.survey, planned.deployment
        measures, count = survey.measure(deployment), self._request.count
        starts, counts = np.unique(deployment.starts, return_counts=True)
        coverage = round(measures.coverage, _DIGITS)
        bound = coverage_bound(survey, count) if count and len(survey.pipes) else 0.0
        return DropletsResult(
            solver=self._request.solver,
            abridged=planned.is_abridged,
            hour=planned.time_s / HOUR_S,
            droplets=len(deployment.starts),
            insert=dict(zip(node_ids(starts, network), counts.tolist(), strict=True)),
            receivers=node_ids(deployment.receivers, network),
            static=node_ids(np.flatnonzero(self._static), network),
            static_life_days=static_life_days,
            coverage=coverage,
            widest_coverage=max(coverage, round(planned.widest or 0, _DIGITS)),
            coverage_bound=round(bound, _DIGITS) if count else None,
            droplets_bound=planned.droplets_bound,
            delay_s=measures.delay_s,
            reading_delay_s=measures.reading_delay_s,
            lost=round(measures.lost, _DIGITS),
            unreachable=link_ids(np.setdiff1d(self._zone, survey.pipes), network),
            left_out=link_ids(planned.faint, network),
            changing=self._changing(planned) if self._flows_change else None,
            plan_revision=None,
            pipes=self._by_pipe(measures.covered),
            passed=self._by_pipe(measures.passed),
        )

    def _survey_at(self, time_s: int) -> Survey:
        passage = Passage.at(self.history, time_s)
        return Survey(passage, self._zone, self._may_insert, self._may_receive, self._static)

    def _plan_at(self, time_s: int, progress: Progress) -> Planned:
        request, survey = self._request, self._survey_at(time_s)
        if request.coverage is not None:
            return self._fewest(time_s, survey, request.coverage)
        if not len(survey.pipes):
            return Planned(time_s, survey, Deployment(survey.starts, ()))
        found = deploy(
            survey,
            request.count or 0,
            request.receivers or 0,
            slack=request.slack,
            by_paper=request.solver == "bgi",
            seed=request.seed,
            progress=progress,
        )
        return Planned(time_s, survey, found.deployment, found.widest, found.is_abridged)

    def _sketch_at(self, time_s: int) -> Deployment:
        request, survey = self._request, self._survey_at(time_s)
        if request.count and len(survey.pipes):
            return sketch(survey, request.count, request.receivers or 0, request.seed)
        return self._plan_at(time_s, lambda done: None).deployment

    def _fewest(self, time_s: int, survey: Survey, coverage: float) -> Planned:
        request = self._request
        insertion = plan_insertion(
            survey,
            coverage=coverage,
            most_per_pipe=request.most_per_pipe or MOST_PER_PIPE,
            alpha=2 if request.alpha is None else request.alpha,
            by_paper=request.solver == "alpha",
        )
        if (total := insertion.counts.sum()) > _MOST_IN_ALL:
            raise InputError(
                f"that takes {total:,} droplets, and the limit is {_MOST_IN_ALL:,}. Leave out the "
                "pipes with least flow, by --most-per-pipe."
            )
        starts = np.repeat(np.arange(survey.passage.nodes), insertion.counts)
        receivers = fewest_receivers(survey, starts)
        if request.receivers is not None and request.receivers < len(receivers):
            receivers = best_receivers(survey, starts, request.receivers)
        deployment = Deployment(starts, receivers)
        return Planned(
            time_s, survey, deployment, droplets_bound=insertion.bound, faint=insertion.faint
        )

    @cached_property
    def _flows_change(self) -> bool:
        return bool((self.history.flow_lps != self.history.flow_lps[0]).any())

    @cached_property
    def _drift(self) -> Drift:
        return Drift(self.history, self._zone, self.journey_s)

    def _simulate_drift(self, deployment: Deployment, *times_s: int) -> list[Drifted]:
        uploads = self._static | mask_of(deployment.receivers, len(self._static))
        return self._drift.release(deployment.starts, uploads, times_s, self._request.seed)

    def _changing(self, planned: Planned) -> ChangingFlows:
        times_s = sorted({planned.time_s, *self._hours_s})
        by_time = dict(
            zip(times_s, self._simulate_drift(planned.deployment, *times_s), strict=True)
        )
        drifted = by_time[planned.time_s]
        best_s = max([planned.time_s, *times_s], key=lambda time_s: by_time[time_s].coverage)
        return ChangingFlows(
            journey_s=self.journey_s,
            releases=drifted.releases,
            coverage=drifted.coverage,
            error=drifted.error,
            delay_s=drifted.delay_s,
            lost=drifted.lost,
            adrift=drifted.adrift,
            best_hour=best_s / HOUR_S,
            by_hour={f"{time_s / HOUR_S:g}": each.coverage for time_s, each in by_time.items()},
            pipes=self._by_pipe(drifted.covered),
        )

    def _by_pipe(self, chances: Floats) -> dict[str, float]:
        names = link_ids(self._zone, self._network)
        return dict(zip(names, chances.round(_DIGITS).tolist(), strict=True))
