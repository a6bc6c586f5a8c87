"""BWSN Network 2 with a million records: how soon suspects follow a report, and the page."""

import json
import queue
import random
import shutil
import statistics
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import closing
from itertools import count
from pathlib import Path
from typing import Any

import psutil
from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion
from playwright.sync_api import sync_playwright

from benchmarks.common import print_table, run_command
from benchmarks.intake import make_plan
from benchmarks.traffic import (
    Devices,
    free_port,
    heartbeat,
    kill,
    signed,
    start_gateway,
    start_mosquitto,
)
from gateway.store import Store
from node_runtime.codec.frames import DETECTION
from planner.plan import PlanFolder

RECORDS = 1_000_000
BURSTS = 20
_DRAG_FRAMES = """async () => {
  const gaps = [];
  for (let last = await new Promise(requestAnimationFrame); gaps.length < 180; ) {
    maps[0].move(6 * Math.cos(gaps.length / 15), 6 * Math.sin(gaps.length / 15));
    const now = await new Promise(requestAnimationFrame);
    gaps.push(now - last);
    last = now;
  }
  return gaps;
}"""


def fill(folder: PlanFolder) -> None:
    """Every sensor's heartbeats, two hours apart, until an hour ago."""
    key, sensors = folder.site_key(), range(1, folder.load().last_device + 1)
    rounds = -(-RECORDS // len(sensors))
    with closing(Store(folder.path / "gateway.db")) as store:
        for turn in range(rounds):
            time_s = int(time.time()) - 3600 - 7200 * (rounds - 1 - turn)
            store.commit([heartbeat(key, number, turn, time_s) for number in sensors], time_s)


def delays_s(folder: PlanFolder, port: int) -> dict[str, list[float]]:
    """From a frame's leaving its device until the changed incident is on the topic.

    No incident is closed, so the last burst is localised beside all the others.
    """
    plan, key, chance = folder.load(), folder.site_key(), random.Random(0)
    assert plan.bursts
    seen_by, sequence = defaultdict(list), count(1000)
    for sensor in plan.devices:
        for pipe in plan.bursts.impacts_at(sensor.node):
            seen_by[pipe].append(sensor.number)
    news: queue.Queue[dict[str, Any]] = queue.Queue()
    reader = Client(CallbackAPIVersion.VERSION2)
    reader.on_message = lambda _, __, message: news.put(json.loads(message.payload))
    reader.connect("127.0.0.1", port)
    reader.subscribe(f"mainswatch/v1/{key.site}/incidents/+")
    reader.loop_start()
    delays: dict[str, list[float]] = defaultdict(list)

    def report(what: str, device: int, pipe: str, sightings: int) -> None:
        frame = signed(key, DETECTION, device, next(sequence), int(time.time()), bytes(6))
        start = time.perf_counter()
        devices.deliver([frame])
        while not (
            pipe in (found := news.get(timeout=30))["suspects"] and found["sightings"] == sightings
        ):
            pass
        delays[what].append(time.perf_counter() - start)

    with closing(Devices(port, key.site, window=1, retry_s=5)) as devices:
        for pipe in chance.sample(sorted(seen_by), BURSTS):
            for number, device in enumerate(seen_by[pipe], start=1):
                report("A later alarm" if number > 1 else "A first alarm", device, pipe, number)
                time.sleep(chance.uniform(0, 0.1))
    reader.disconnect()
    reader.loop_stop()
    return delays


def page_rows(url: str, measure_mb: Callable[[], float]) -> Iterator[tuple[object, ...]]:
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page, start = browser.new_page(), time.perf_counter()
        page.goto(url)
        page.wait_for_selector("#network-layer .links", state="attached")
        yield "The page's first map", f"{time.perf_counter() - start:.1f} s"
        for view in ("the whole network", "an incident"):
            page.wait_for_timeout(3000)
            gaps = sorted(page.evaluate(_DRAG_FRAMES))
            frames = f"{1000 / statistics.mean(gaps):.0f} frames a second"
            yield f"Panning {view}", f"{frames}, the slowest {gaps[-1]:.0f} ms"
            page.get_by_role("button", name="Show on map").first.click()
        yield "The gateway's memory by then", f"{measure_mb():.0f} MB"
        browser.close()


def rows(scratch: Path) -> Iterator[tuple[object, ...]]:
    folder, port = make_plan(scratch / "plan", "BWSN_Network_2"), free_port()
    fill(folder)
    broker, start = start_mosquitto(scratch, port), time.perf_counter()
    gateway, addresses = start_gateway(folder.path, "--broker", f"mqtt://127.0.0.1:{port}")
    try:
        yield "The gateway's start", f"{time.perf_counter() - start:.1f} s"
        for what, times in delays_s(folder, port).items():
            figures = f"median {statistics.median(times):.2f} s, at most {max(times):.2f} s"
            yield f"{what} to its suspects, {len(times)} times", figures
        process = psutil.Process(gateway.pid)
        yield from page_rows(addresses["page"], lambda: process.memory_info().rss / 1e6)
        yield "`locate --plan`", run_command("locate", "--plan", folder.path)
        for name in ("backup", "export"):
            run = run_command("gateway", name, "--plan", folder.path, "--out", scratch / name)
            yield f"`gateway {name}`, as it runs", f"{run.seconds:.1f} s"
        yield "The store", f"{(scratch / 'backup').stat().st_size / 1e6:.0f} MB"
    finally:
        kill(gateway)
        kill(broker)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        print_table(
            f"BWSN Network 2, with {RECORDS:,} records", "What | Measured", rows(Path(name))
        )
