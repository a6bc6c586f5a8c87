"""Each stage's result beside its bound."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from mainswatch.proofs import gap
from mainswatch.report.options import impact_unit, options_of
from mainswatch.words import figure
from planner.plan import Plan

_PLACED_FOR = {
    "covered": "Events covered",
    "mean": "Mean impact of an event",
    "worst": "Worst impact of an event",
    "cvar": "Mean impact of the worst events",
}


class ResultRow(NamedTuple):
    stage: str
    measure: str
    value: str
    bound: str
    verdict: str


def result_rows(plan: Plan) -> list[ResultRow]:
    rows = []
    for stage, measure, write in _measures(plan):
        step = plan.steps[stage]
        if "placed_bound" in step.options:  # beacons for a given length of leg
            counts = (float(step.options[name]) for name in ("placed", "placed_bound"))
            rows.append(
                _row(
                    stage, f"Beacons added, for legs of up to {step.value:g} pipes", figure, *counts
                )
            )
        else:
            rows.append(_row(stage, measure, write, step.value, step.bound))
    return rows


def _row(
    stage: str,
    measure: str,
    write: Callable[[float], str],
    value: float,
    bound: float | None = None,
) -> ResultRow:
    if bound is None:
        return ResultRow(stage.capitalize(), measure, write(value), "", "No bound was proven")
    apart = gap(value, bound)
    verdict = f"Within {max(apart, 0.001):.1%} of the best" if apart > 1e-9 else "Proven the best"
    return ResultRow(stage.capitalize(), measure, write(value), write(bound), verdict)


def _measures(plan: Plan) -> Iterator[tuple[str, str, Callable[[float], str]]]:
    if "placement" in plan.steps:
        objective = str(options_of(plan, "placement").get("objective"))
        unit = impact_unit(plan) if objective in ("mean", "worst", "cvar") else ""
        measure = _PLACED_FOR.get(objective, "Sensors that see every pipe")
        yield "placement", measure, lambda value: f"{figure(value)} {unit}".strip()
    if "schedule" in plan.steps:
        yield "schedule", *_scheduled_for(plan)
    if "droplets" in plan.steps:
        options = options_of(plan, "droplets")
        if "count" in options:
            measure = "Pipes that droplets cover. The bound allows any number of receivers."
            yield "droplets", measure, "{:.1%}".format
        else:
            chance = f"{float(options['coverage']):.1%}".replace(".0%", "%")
            yield "droplets", f"Droplets, to pass each pipe with a chance of {chance}", figure
    if "beacons" in plan.steps:
        yield "beacons", "Most pipes between two beacons", figure


def _scheduled_for(plan: Plan) -> tuple[str, Callable[[float], str]]:
    options, slot_min = options_of(plan, "schedule"), plan.timing.slot_s / 60 if plan.timing else 1
    if "impacts" in options:
        return "Mean time until an event is caught", lambda minutes: f"{figure(minutes)} min"
    match options.get("objective"):
        case "coverage":
            return "Share of the time that a target is watched", "{:.1%}".format
        case "isolation":
            return "Pairs of targets that can be told apart", "{:.2%}".format
        case "life":
            return "Slots in the longest cycle with nothing unwatched", figure
    measure = "Mean wait for an awake sensor" + ", in one cycle" * bool(options.get("once"))
    return measure, lambda slots: f"{figure(slots * slot_min)} min"
