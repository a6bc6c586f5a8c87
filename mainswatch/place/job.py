"""From scenarios and sites to a result."""

from collections.abc import Callable

import numpy as np

from mainswatch.place.request import Request
from mainswatch.place.result import MovePoint, PlacementResult, PlacementScore
from mainswatch.place.sites import Sites
from mainswatch.proofs import gap
from planner.placement.problem import Found, Objective, Scenarios
from planner.placement.solve import place
from planner.placement.strategies import Strategy

_CURVE_POINTS = 11


def run_placement(
    request: Request,
    sites: Sites,
    scenarios: Scenarios,
    fresh: Scenarios | None,
    unit: str | None,
    progress: Callable[[float], None],
) -> PlacementResult:
    objective = Objective(request.objective)
    curve = _by_moves(request, sites, scenarios, progress)
    last = curve[sites.most_moves]
    # No sensor is moved for nothing.
    found = next(each for each in curve.values() if each.value == last.value)
    sensors, has_credit = sites.named(found.chosen), request.within is not None
    leaving = [site for site in sites.installed if site not in sensors]
    arriving = sites.named(found.chosen & sites.rules.is_new)
    before = scenarios.value(objective, ~sites.rules.is_new) if request.is_incremental else None
    return PlacementResult(
        objective=request.objective,
        strategy=request.strategy,
        value=last.value,
        bound=last.bound,
        gap=gap(last.value, last.bound),
        sensors=sensors,
        cost=float(sites.rules.costs[found.chosen].sum()),
        unit=unit,
        score=_score(scenarios, sensors, has_credit),
        fresh=_score(fresh, sensors, has_credit) if fresh else None,
        value_before=before,
        keep=sites.named(found.chosen & ~sites.rules.is_new),
        move=dict(zip(leaving, arriving, strict=False)),
        add=arriving[len(leaving) :],
        missing=sites.missing,
        curve=tuple(
            MovePoint(moves=moves, value=each.value, bound=each.bound)
            for moves, each in curve.items()
            if request.is_incremental
        ),
        plan_revision=None,
    )


def _by_moves(
    request: Request, sites: Sites, scenarios: Scenarios, progress: Callable[[float], None]
) -> dict[int, Found]:
    """Each starts from the last, so for `best` more moves are never worse."""
    spaced = np.linspace(sites.fewest_moves, sites.most_moves, _CURVE_POINTS).round().astype(int)
    allowances, start = sorted(set(spaced.tolist())), None
    objective, strategy = Objective(request.objective), Strategy(request.strategy)
    curve: dict[int, Found] = {}
    for moves in allowances:
        rules = sites.with_moves(moves)
        curve[moves] = place(scenarios, rules, objective, strategy, seed=request.seed, start=start)
        start = curve[moves].chosen
        progress(len(curve) / len(allowances))
    return curve


def _score(scenarios: Scenarios, sensors: tuple[str, ...], has_credit: bool) -> PlacementScore:
    used, total = set(sensors), float(scenarios.weights.sum())
    chosen = np.array([site in used for site in scenarios.impacts.site_ids], dtype=bool)
    return PlacementScore(
        events=len(scenarios.weights),
        detected=scenarios.weight_detected(chosen) / total,
        covered=scenarios.value(Objective.COVERED, chosen) / total if has_credit else None,
        mean=scenarios.value(Objective.MEAN, chosen),
        worst=scenarios.value(Objective.WORST, chosen),
        cvar=scenarios.value(Objective.CVAR, chosen),
    )
