"""The status page. Its script fetches these parts as HTML, so one template escapes every id."""

import threading
from functools import lru_cache
from importlib.resources import files
from typing import Any

from flask import Blueprint, Response, jsonify, request
from werkzeug.exceptions import NotFound

from gateway.cover import lost_cover
from gateway.health import FLAG_WORDS, DeviceHealth
from gateway.map.drawing import Drawing
from gateway.map.templates import templates_of
from gateway.web import overlays
from gateway.web.site import Site
from gateway.words import percent
from planner.plan import Network, Plan, Role

_ASSETS = {"map": "gateway.map", "status": "gateway.web"}
_TYPES = {"css": "text/css", "js": "text/javascript"}
_PAST_SHOWN = 10
_DEVICES_SHOWN = 50


def page_routes(site: Site) -> Blueprint:
    routes, templates = Blueprint("page", __name__), templates_of("gateway.web")
    templates.filters |= {"percent": percent, "number": "{:,}".format}
    parts: Any = templates.get_template("parts.html").make_module({"flag_words": FLAG_WORDS})
    draw = templates.get_template("map.html").module.draw  # type: ignore[attr-defined]

    drawing_lock = threading.Lock()

    @lru_cache(1)
    def drawn(network: Network) -> Drawing:
        return Drawing(network)

    def drawing_of(plan: Plan) -> Drawing:
        with drawing_lock:  # the page asks for several parts at once
            return drawn(plan.network)

    @routes.get("/")
    def shell() -> str:
        return templates.get_template("status.html").render(chances=overlays.CHANCE_KEYS)

    @routes.get("/assets/<name>.<any(css, js):ending>")
    def asset(name: str, ending: str) -> Response:
        if name not in _ASSETS:
            raise NotFound
        text = (files(_ASSETS[name]) / f"{name}.{ending}").read_bytes()
        return _unless_unchanged(Response(text, mimetype=_TYPES[ending]))

    @routes.get("/parts/network")
    def network() -> Response:
        plan = site.plans.current
        drawing = drawing_of(plan)
        shapes = drawing.devices(plan, Role.BEACON, Role.RECEIVER, Role.DROPLET, Role.SENSOR)
        html = {"network-layer": draw(drawing.base()), "device-layer": draw(shapes)}
        return _parts(html, name=plan.network.name, home=drawing.view(plan.network.link_ids))

    @routes.get("/parts/incidents")
    def incidents() -> Response:
        drawing, live = drawing_of(site.plans.current), site.book.live()
        html = {
            "problems": parts.problems(site.problems.now()),
            "incidents": parts.incidents(
                live, site.book.past(_PAST_SHOWN), lambda each: overlays.view_of(each, drawing)
            ),
            "suspect-layer": draw(overlays.suspects(live, drawing)),
            "incident-layer": draw(overlays.pins(live, drawing)),
        }
        unseen = sum(each.state == "open" for each in live)
        return _parts(html, revision=site.plans.current.revision, unseen=unseen)

    @routes.get("/parts/health")
    def health() -> Response:
        plan, devices = site.plans.current, site.devices()
        drawing, lost = drawing_of(plan), lost_cover(plan, devices)
        blind = drawing.links(dict.fromkeys(lost.pipes, "cover lost"), "blind")
        marks = overlays.health(devices, drawing)
        return _parts({"cover-layer": draw([blind]), "health-layer": draw(marks)})

    @routes.get("/parts/devices")
    def devices() -> Response:
        status, drawing = site.status(), drawing_of(site.plans.current)
        found = _found(site.devices(), request.args.get("find", "").strip().casefold())
        rows = parts.devices(found[:_DEVICES_SHOWN], len(found), drawing.around)
        return _parts(
            {"fleet": parts.fleet(status), "devices": rows, "intake": parts.intake(status)}
        )

    return routes


def _found(devices: list[DeviceHealth], text: str) -> list[DeviceHealth]:
    """Those that need attention come first."""
    found = [
        each
        for each in devices
        if not text
        or text in (str(each.device), each.role)
        or any(
            text in words.casefold()
            for words in (each.node or "", *map(FLAG_WORDS.__getitem__, each.flags))
        )
    ]
    return sorted(found, key=lambda each: (not each.in_alarm, not each.flags))


def _parts(html: dict[str, str], **facts: object) -> Response:
    return _unless_unchanged(jsonify(html=html, **facts))


def _unless_unchanged(response: Response) -> Response:
    response.add_etag()
    response.make_conditional(request)
    return response
