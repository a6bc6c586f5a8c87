"""Who may look, and who may change something."""

import hmac
from contextlib import suppress
from dataclasses import dataclass, field
from urllib.parse import urlsplit

from flask import request
from werkzeug.datastructures import WWWAuthenticate
from werkzeug.exceptions import Forbidden, Unauthorized

from gateway.sockets import is_loopback

# The page's empty shell and the bare health check tell nothing of the site.
_OPEN_TO_ALL = ("page.shell", "page.asset", "api.health")


@dataclass(frozen=True)
class Access:
    """The token comes in a header and never in a cookie, so no other site's page can borrow it."""

    token: str | None = field(repr=False)
    is_local: bool

    def check(self) -> None:
        reads = request.method in ("GET", "HEAD")
        if self._has_token() or (reads and (request.endpoint in _OPEN_TO_ALL or self.may_read())):
            return
        if self.token is None:
            raise Forbidden("That needs a token. Start the gateway with --token-file.")
        raise Unauthorized("That needs the gateway's token.", None, WWWAuthenticate("bearer"))

    def may_read(self) -> bool:
        # Any other name may be a proxy's, or one that a hostile page has pointed at this computer.
        with suppress(ValueError):
            if self.is_local and is_loopback(urlsplit(f"//{request.host}").hostname or ""):
                return "X-Forwarded-For" not in request.headers or self._has_token()
        return self._has_token()

    def _has_token(self) -> bool:
        scheme, _, given = request.headers.get("Authorization", "").partition(" ")
        if self.token is None or scheme.lower() != "bearer":
            return False
        return hmac.compare_digest(given.strip().encode(), self.token.encode())
