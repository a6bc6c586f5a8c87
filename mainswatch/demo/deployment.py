"""A broker, a gateway and virtual boards, wired together and stopped together."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

from gateway.broker import embedded_broker
from gateway.evidence import gather_evidence
from gateway.inference.reports import Evidence
from gateway.intake import Intake
from gateway.listener import listen
from gateway.sockets import LOOPBACK
from gateway.store import Store
from hil.bench import Bench, VirtualClock
from hil.faults.saboteur import SabotagedBench, Saboteur, sabotaged_servers
from hil.interpreter import find_interpreter
from hil.provision import Settings
from hil.water import THRESHOLD_KPA
from planner.plan import Device, PlanFolder, SiteKey

_IMPATIENT_MS = 200  # for a session, which with faults often runs to its deadline


@dataclass(frozen=True)
class Deployment:
    folder: PlanFolder
    site_key: SiteKey
    store: Store
    bench: Bench
    settings: Settings
    saboteur: Saboteur | None

    @contextmanager
    def under_faults(self) -> Iterator[None]:
        if self.saboteur:
            self.saboteur.begin()
        yield
        if self.saboteur:
            self.saboteur.relent()

    def install(self, tables: Mapping[Device, Path]) -> None:
        """Give each device a board, with the table file that was exported for it."""
        for device, table in tables.items():
            key = self.site_key.device_key(device.number)
            self.bench.install(device, table.read_bytes(), key, self.settings)

    def evidence(self) -> Evidence:
        """From the store and the plan folder alone, as on a field computer."""
        return gather_evidence(self.store, self.folder)

    def records_stored(self) -> list[tuple[int, int, int]]:
        """The (device, life, sequence) of each row in the store."""
        records = (stored.record for stored in self.store.records())
        return [(record.device, record.life, record.sequence) for record in records]


@contextmanager
def deploy(
    folder: PlanFolder, store_path: Path, boards: Path, clock: VirtualClock, fault_seed: int | None
) -> Iterator[Deployment]:
    """With faults, the broker and the whole gateway each have a process, so as to be killed."""
    site_key, command = folder.site_key(), find_interpreter()
    settings = Settings(LOOPBACK, 0, site_key.site, THRESHOLD_KPA)
    with closing(Store(store_path)) as store, ExitStack() as parts:
        if fault_seed is None:
            saboteur, port = None, parts.enter_context(embedded_broker())
            parts.enter_context(listen(Intake(store, site_key, clock), LOOPBACK, port))
            bench = Bench(boards, command, clock)
        else:
            servers = sabotaged_servers(folder.path, store_path, boards, clock.now_ms, fault_seed)
            saboteur, port = parts.enter_context(servers)
            bench = SabotagedBench(boards, command, clock, saboteur)
            settings = replace(settings, timeout_ms=_IMPATIENT_MS)
        parts.callback(bench.close)
        yield Deployment(folder, site_key, store, bench, replace(settings, port=port), saboteur)
