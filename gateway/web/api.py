"""The routes for programs. See docs/gateway-api.md."""

import sqlite3
from collections.abc import Iterator
from dataclasses import asdict
from itertools import islice

from flask import Blueprint, Response, request
from flask.typing import ResponseReturnValue as Answer
from werkzeug.exceptions import BadRequest, HTTPException, NotFound

from gateway.exports import exports
from gateway.incidents.book import NoSuchIncidentError
from gateway.revocation import set_revoked
from gateway.web.access import Access
from gateway.web.metrics import CONTENT_TYPE, metrics_text
from gateway.web.site import Site
from planner.plan import InputError

_STATE_AFTER = {"acknowledge": "acknowledged", "close": "closed"}
_LINES_AT_ONCE = 1000


def api_routes(site: Site, access: Access) -> Blueprint:
    routes = Blueprint("api", __name__)

    @routes.get("/healthz")
    def health() -> Answer:
        problems = site.problems.now()
        details = {"problems": problems} if access.may_read() else {}
        return {"healthy": not problems, **details}, 503 if problems else 200

    @routes.get("/metrics")
    def metrics() -> Answer:
        return Response(metrics_text(site), content_type=CONTENT_TYPE)

    @routes.get("/api/v1/status")
    def status() -> Answer:
        return asdict(site.status()) | {"problems": site.problems.now()}

    @routes.get("/api/v1/incidents")
    def incidents() -> Answer:
        if (which := request.args.get("state", "live")) not in ("live", "all"):
            raise BadRequest("state must be live or all")
        found = site.book.live() + (site.book.past() if which == "all" else [])
        return {"incidents": [*map(asdict, found)]}

    @routes.get("/api/v1/incidents/<int:number>")
    def incident(number: int) -> Answer:
        return asdict(site.book.get(number))

    @routes.post("/api/v1/incidents/<int:number>/<any(acknowledge, close):action>")
    def advance(number: int, action: str) -> Answer:
        body = request.get_json(force=True) if request.get_data() else {}
        if not (isinstance(body, dict) and isinstance(body.get("note"), str | None)):
            raise BadRequest('the body must be empty, or such as {"note": "crew sent"}')
        return asdict(
            site.book.advance(number, _STATE_AFTER[action], site.now_s(), body.get("note"))
        )

    @routes.get("/api/v1/devices")
    def devices() -> Answer:
        return {"devices": [*map(asdict, site.devices())]}

    @routes.post("/api/v1/devices/<int:number>/<any(revoke, reinstate):action>")
    def revoke(number: int, action: str) -> Answer:
        set_revoked(site.store, site.plans.current, number, action == "revoke", site.now_s())
        site.devices(anew=True)
        return {"device": number, "revoked": action == "revoke"}

    @routes.get("/api/v1/quarantine")
    def quarantine() -> Answer:
        return {"frames": site.store.quarantine()}

    @routes.get("/api/v1/export/<name>")
    def export(name: str) -> Answer:
        if name not in (files := exports(site.store, site.plans, site.store.count())):
            raise NotFound(f"the exports are {', '.join(files)}")
        return Response(
            _in_chunks(files[name]()),
            mimetype="text/csv" if name.endswith(".csv") else "application/geo+json",
            headers={"Content-Disposition": f"attachment; filename={name}"},
        )

    @routes.app_errorhandler(HTTPException)
    def refused(error: HTTPException) -> Answer:
        headers = [each for each in error.get_headers() if each[0] != "Content-Type"]
        return {"error": error.description}, error.code or 500, headers

    @routes.app_errorhandler(InputError)
    def cannot(error: InputError) -> Answer:
        return {"error": str(error)}, 404 if isinstance(error, NoSuchIncidentError) else 400

    @routes.app_errorhandler(sqlite3.Error)
    def store_failed(error: sqlite3.Error) -> Answer:
        return {"error": f"the store failed: {error}"}, 503

    return routes


def _in_chunks(lines: Iterator[str]) -> Iterator[str]:
    while chunk := "".join(islice(lines, _LINES_AT_ONCE)):
        yield chunk
