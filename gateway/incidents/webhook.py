"""Incidents as JSON, posted to a URL until it takes them."""

import hmac
import json
from dataclasses import asdict, dataclass, field
from http.client import HTTPException
from urllib.error import HTTPError, URLError
from urllib.parse import urlsplit
from urllib.request import HTTPRedirectHandler, Request, build_opener

from gateway.incidents.book import IncidentBook
from gateway.incidents.model import Incident
from gateway.workers import Problems

_POLL_S = 0.1
_TIMEOUT_S = 10
_FIRST_RETRY_S, _LONGEST_RETRY_S = 0.5, 60


@dataclass(frozen=True)
class Webhook:
    url: str = field(repr=False)  # its path is often a secret, so only its host is ever shown
    secret: str | None = field(default=None, repr=False)


class _NoRedirects(HTTPRedirectHandler):
    """A redirect would turn the post into a GET with no body, and that would pass for delivery."""

    def redirect_request(self, *_: object, **__: object) -> None:
        return None


class WebhookAnnouncer:
    """What has been sent is noted in the store, so a restart loses no incident."""

    def __init__(self, book: IncidentBook, webhook: Webhook, problems: Problems) -> None:
        self._book, self._webhook, self._problems = book, webhook, problems
        self._opener = build_opener(_NoRedirects)
        self._stamp: int | None = None
        self._retry_s = _FIRST_RETRY_S

    def step(self) -> float:
        if (stamp := self._book.stamp()) == self._stamp:
            return _POLL_S
        failures = [cause for each in self._book.unsent("webhook") if (cause := self._post(each))]
        if failures:
            host = urlsplit(self._webhook.url).hostname
            self._problems.report("webhook", f"{host}: {failures[0]}. It will be tried again.")
            self._retry_s = min(2 * self._retry_s, _LONGEST_RETRY_S)
            return self._retry_s
        self._problems.clear("webhook")
        self._stamp, self._retry_s = stamp, _FIRST_RETRY_S
        return _POLL_S

    def _post(self, incident: Incident) -> str | None:
        """Returns why it failed, if it did."""
        body, headers = json.dumps(asdict(incident)).encode(), {"Content-Type": "application/json"}
        if secret := self._webhook.secret:
            headers["X-Mainswatch-Signature"] = hmac.digest(secret.encode(), body, "sha256").hex()
        try:
            self._opener.open(Request(self._webhook.url, body, headers), timeout=_TIMEOUT_S).close()
        except HTTPError as error:
            error.close()
            return f"it answered {error.code}"
        except (OSError, HTTPException) as error:
            cause = error.reason if isinstance(error, URLError) else error
            return getattr(cause, "strerror", None) or type(cause).__name__
        self._book.mark_sent("webhook", incident)
        return None
