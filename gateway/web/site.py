"""What the web server knows of the running gateway."""

import threading
import time
from collections.abc import Callable

from gateway.health import DeviceHealth, Fleet
from gateway.incidents.book import IncidentBook
from gateway.plans import Plans
from gateway.status import GatewayStatus, status_of
from gateway.store import Store
from gateway.workers import Problems

_REST_FACTOR = 20


class Site:
    def __init__(
        self,
        store: Store,
        plans: Plans,
        problems: Problems,
        low_battery_mv: int,
        clock_ms: Callable[[], int],
    ) -> None:
        self.store, self.plans, self.problems = store, plans, problems
        self.book = IncidentBook(store, plans)
        self._fleet, self._clock_ms = Fleet(store, plans, low_battery_mv), clock_ms
        self._lock = threading.Lock()
        self._devices: list[DeviceHealth] = []
        self._fresh_until = 0.0

    def now_s(self) -> int:
        return self._clock_ms() // 1000

    def devices(self, *, anew: bool = False) -> list[DeviceHealth]:
        """However many ask, working this out takes a twentieth of the gateway's time at most."""
        with self._lock:
            if anew or time.monotonic() > self._fresh_until:
                began = time.thread_time()
                self._devices = self._fleet.health(self.now_s())
                self._fresh_until = time.monotonic() + _REST_FACTOR * (time.thread_time() - began)
            return self._devices

    def status(self) -> GatewayStatus:
        return status_of(self.store, self.plans, self.devices(), self.now_s(), running=True)
