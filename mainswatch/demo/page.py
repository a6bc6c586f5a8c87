"""The demo's page: one HTML file that needs nothing else."""

from collections import Counter
from dataclasses import replace

from jinja2 import ChoiceLoader, Environment, PackageLoader, StrictUndefined

from gateway.inference.reports import Evidence
from gateway.map.drawing import Drawing, Marker
from mainswatch.demo.result import DemoResult
from planner.plan import Plan, Role

_MOST_NAMES = 12


def render_page(
    plan: Plan, evidence: Evidence, result: DemoResult, steps: list[tuple[str, list[str]]]
) -> str:
    drawing = Drawing(plan.network)
    alarmed = {alarm.node for alarm in evidence.alarms}
    cleared = [pipe for pipe in result.zone if pipe not in result.suspects]
    sensors = [
        drawing.at_node(sensor.node, "alarm", f"sensor at {sensor.node}: saw the burst")
        if sensor.node in alarmed
        else drawing.at_node(sensor.node, "sensor", f"sensor at {sensor.node}")
        for sensor in plan.with_role(Role.SENSOR)
    ]
    overview = [
        *drawing.storage(),
        *sensors,
        drawing.at_link(result.event, "burst", f"the true burst, in pipe {result.event}"),
    ]
    templates = Environment(
        loader=ChoiceLoader(
            [PackageLoader("mainswatch.demo", "."), PackageLoader("gateway.map", ".")]
        ),
        autoescape=True,
        undefined=StrictUndefined,
    )
    return templates.get_template("page.html").render(
        name=plan.network.name,
        result=result,
        steps=steps,
        lines=drawing.lines(
            dict.fromkeys(cleared, "zone") | dict.fromkeys(result.suspects, "suspect")
        ),
        overview_markers=overview,
        overview=drawing.view(plan.network.link_ids),
        zone_markers=[
            *_search_markers(plan, drawing),
            *overview,
            *_names(result.suspects, drawing),
        ],
        zone_view=drawing.view((*result.zone, result.event), alarmed),
    )


def _search_markers(plan: Plan, drawing: Drawing) -> list[Marker]:
    inserted = Counter(droplet.node for droplet in plan.with_role(Role.DROPLET))
    stations = [
        drawing.at_node(station.node, station.role, f"{station.role} at {station.node}")
        for station in plan.with_role(Role.BEACON, Role.RECEIVER)
    ]
    return stations + [
        drawing.at_node(node, "droplets", f"droplets inserted at {node}: {count}", str(count))
        for node, count in inserted.items()
    ]


def _names(pipes: tuple[str, ...], drawing: Drawing) -> list[Marker]:
    """The left half of the pipes are named to their left, so that neighbours' names part."""
    names = [drawing.at_link(pipe, "name", f"pipe {pipe}", pipe) for pipe in pipes[:_MOST_NAMES]]
    names.sort(key=lambda name: name.x)
    half = len(names) // 2
    return [replace(name, style="name left") for name in names[:half]] + names[half:]
