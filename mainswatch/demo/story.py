"""The demo's seven steps. Only the simulated water is told which pipe bursts."""

import random
import tempfile
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack, closing
from os import PathLike
from pathlib import Path

from gateway.broker import LOOPBACK, embedded_broker
from gateway.evidence import Evidence, gather_evidence
from gateway.intake import Intake
from gateway.listener import listen
from gateway.localise import localise
from gateway.store import Store
from hil.bench import Bench, VirtualClock
from hil.field import Field
from hil.interpreter import find_interpreter
from hil.provision import Settings
from hil.water import THRESHOLD_KPA, Burst, Water
from mainswatch.demo import output
from mainswatch.demo.narrator import Narrator
from mainswatch.demo.page import render_page
from mainswatch.demo.planning import RANGE_HOPS, TIMING, plan_search, plan_sensors
from mainswatch.demo.result import DemoResult
from planner.errors import InputError
from planner.network.reading import Model, read_model
from planner.plan import Device, Network, PlanFolder, Role
from planner.plan.tables import export_tables

MAX_LINKS = 5000

_HOUR_S = 3600
_CYCLE_S = TIMING.slots * TIMING.slot_s
# The virtual clock at the model's time 0: midnight on 2026-01-01, which starts a cycle.
_START_S = 1_767_225_600
_BURST_BETWEEN_S = (_HOUR_S, 2 * _HOUR_S)
_CATCH_UP_CYCLES = 3


def run_demo(
    net: str | PathLike[str] = "Net3",
    *,
    event: str | None = None,
    out: str | PathLike[str] | None = None,
    seed: int = 0,
    narrate: Callable[[str, list[str]], object] | None = None,
) -> DemoResult:
    """Plan a deployment for a model, burst a pipe, and find it through the firmware and MQTT.

    `event` is the id of the pipe that bursts; by default `seed` picks one. `out` is a folder for
    the plan, slot tables, store and map; by default only the map is kept, as
    `mainswatch-demo.html` in the working folder. `narrate` is called after each step, with its
    heading and its lines of text.

    Raises `InputError` for a model, pipe or folder that cannot be used.
    """
    if seed < 0:
        raise InputError(f"the seed must be 0 or more, not {seed}")
    out_folder = None if out is None else Path(out)
    model = read_model(net)
    burst = _choose_burst(model.network, event, seed)
    output.check_output(out_folder)
    narrator = Narrator(_START_S, narrate)
    with tempfile.TemporaryDirectory(prefix="mainswatch-") as scratch:
        with ExitStack() as running:
            story = _Story(model, burst, seed, Path(scratch), running, narrator)
            zone = story.narrow_to_zone()
            story.search(zone)
            result, evidence = story.conclude(zone, output.map_path(out_folder))
        page = render_page(story.plan, evidence, result, narrator.steps)
        output.hand_over(Path(scratch), page, out_folder)
    narrator.written(result.map, out_folder)
    return result


def _choose_burst(network: Network, event: str | None, seed: int) -> Burst:
    if len(network.link_ids) > MAX_LINKS:
        cause = f"has {len(network.link_ids):,} links, and the demo takes at most {MAX_LINKS:,}"
        raise InputError(cause, network.name)
    if not len(network.pipes):
        raise InputError("has no pipe that could burst", network.name)
    chance = random.Random(seed)
    start_s = _START_S + chance.randrange(*_BURST_BETWEEN_S)
    pipe = chance.choice(network.pipes.tolist()) if event is None else network.find_pipe(event)
    return Burst(pipe, start_s * 1000, RANGE_HOPS)


class _Story:
    """Making one runs steps 1 to 3. What it starts is stopped when `running` closes."""

    def __init__(
        self,
        model: Model,
        burst: Burst,
        seed: int,
        scratch: Path,
        running: ExitStack,
        narrator: Narrator,
    ) -> None:
        self._model, self._burst, self._scratch, self._narrator = model, burst, scratch, narrator
        self._event = model.network.link_ids[burst.pipe]
        self._clock = VirtualClock(_START_S * 1000)
        self._folder = PlanFolder(scratch / output.PLAN)

        self.plan = self._folder.save(plan_sensors(model.network, seed))
        narrator.planned(self.plan)
        self._site_key = self._folder.site_key()
        self._sensors = self.plan.with_role(Role.SENSOR)
        self._sensor_tables = self._export(self._sensors)
        narrator.exported(self.plan, list(self._sensor_tables.values()))

        self._store = running.enter_context(closing(Store(scratch / output.STORE)))
        self._intake = Intake(self._store, self._site_key, self._clock)
        port = running.enter_context(embedded_broker())
        running.enter_context(listen(self._intake, LOOPBACK, port))
        narrator.listening(LOOPBACK, port)

        self._settings = Settings(LOOPBACK, port, self._site_key.site, THRESHOLD_KPA)
        bench = Bench(scratch / "boards", find_interpreter(), self._clock)
        self._bench = running.enter_context(closing(bench))
        self._field = Field(model.network, Water(model.network, burst, seed), bench)

    def narrow_to_zone(self) -> tuple[str, ...]:
        """Steps 4 and 5: boot the sensors, and let them run through the burst."""
        self._install(self._sensor_tables)
        self._field.switch_on(self._sensors)
        self._run_for(_CYCLE_S)
        interpreter = self._bench.interpreter(Role.SENSOR)
        self._narrator.booted(interpreter, len(self._sensors), len(self._store.records()))

        # Every sensor has sampled within a cycle of the latest burst. The first heartbeats that
        # are wholly after that confirm the silences.
        seen_by_s = _BURST_BETWEEN_S[1] + _CYCLE_S
        heartbeats_s = (seen_by_s // TIMING.heartbeat_s + 1) * TIMING.heartbeat_s
        self._run_for(heartbeats_s + _CYCLE_S - self._model_time_s)
        for _ in range(_CATCH_UP_CYCLES):
            if self._field.has_backlog(self._sensors):
                self._run_for(_CYCLE_S)
        evidence = self._evidence()
        zone = self._suspects(evidence)
        self._narrator.narrowed(self._event, self._burst.start_ms // 1000, evidence, zone)
        return zone

    def search(self, zone: tuple[str, ...]) -> None:
        """Step 6: plan droplets for the zone on the flows of this hour, and release them."""
        release_s = self._model_time_s
        flows = self._model.flows_at(release_s)
        if flows is None:
            self._narrator.cannot_search()
            return
        plan, unreached = plan_search(self.plan, zone, flows, release_s)
        self.plan = self._folder.save(plan)
        droplets = self.plan.with_role(Role.DROPLET)
        stations = self.plan.with_role(Role.RECEIVER, Role.BEACON)
        self._install(self._export(droplets + stations))
        self._field.run_droplets(flows, droplets, stations)
        self._narrator.searched(self.plan, release_s, unreached, self._evidence())

    def conclude(self, zone: tuple[str, ...], map_path: Path) -> tuple[DemoResult, Evidence]:
        """Step 7: ask the gateway, and check its store against the boards' own counters."""
        evidence = self._evidence()
        made = self._bench.records_made()
        records = [stored.record for stored in self._store.records()]
        stored = [(record.device, record.life, record.sequence) for record in records]
        result = DemoResult(
            event=self._event,
            zone=zone,
            suspects=self._suspects(evidence),
            interpreter=self._bench.interpreter(Role.SENSOR).name,
            records_made=len(made),
            records_stored=len(stored),
            stored_once=Counter(made) == Counter(stored),
            map=map_path,
        )
        self._narrator.concluded(result, self._intake.duplicates, localise(evidence).contradictory)
        return result, evidence

    @property
    def _model_time_s(self) -> int:
        return self._clock.now_ms // 1000 - _START_S

    def _run_for(self, duration_s: int) -> None:
        self._field.run_until(self._clock.now_ms + duration_s * 1000)

    def _export(self, devices: list[Device]) -> dict[Device, Path]:
        return export_tables(self.plan, devices, self._site_key, self._scratch / output.TABLES)

    def _install(self, tables: dict[Device, Path]) -> None:
        for device, table in tables.items():
            key = self._site_key.device_key(device.number)
            self._bench.install(device, table.read_bytes(), key, self._settings)

    def _evidence(self) -> Evidence:
        """From the store and the plan folder alone, as on a field computer."""
        return gather_evidence(self._store, self._folder)

    def _suspects(self, evidence: Evidence) -> tuple[str, ...]:
        in_model_order = self._model.network.link_index.__getitem__
        return tuple(sorted(localise(evidence).suspects, key=in_model_order))
