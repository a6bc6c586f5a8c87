"""What runs in each process of `servers.py`: `broker PORT`, or `gateway PLAN STORE PORT CLOCK`."""

import json
import sys
from pathlib import Path

from gateway.sockets import LOOPBACK
from hil.clock_file import read_clock_ms


def _serve_broker(port: str) -> None:
    from gateway.broker import embedded_broker

    with embedded_broker(int(port)) as taken:
        _announce_and_wait(str(taken))


def _serve_gateway(plan: str, store: str, port: str, clock: str) -> None:
    from gateway import service
    from gateway.connection import Broker

    broker = Broker(LOOPBACK, int(port))
    settings = service.Settings(
        plan=Path(plan), store=Path(store), broker=broker, page=(LOOPBACK, 0)
    )
    with service.run(settings, lambda: read_clock_ms(Path(clock))) as addresses:
        _announce_and_wait(addresses.page)


def _announce_and_wait(address: str) -> None:
    print(json.dumps(address), flush=True)
    sys.stdin.read()


if __name__ == "__main__":
    (_serve_broker if sys.argv[1] == "broker" else _serve_gateway)(*sys.argv[2:])
