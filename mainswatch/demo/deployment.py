"""A broker, a gateway and virtual boards, wired together and stopped together."""

from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path

from gateway.broker import LOOPBACK, embedded_broker
from gateway.evidence import gather_evidence
from gateway.inference.reports import Evidence
from gateway.intake import Intake
from gateway.listener import listen
from gateway.store import Store
from hil.bench import Bench, VirtualClock
from hil.interpreter import find_interpreter
from hil.provision import Settings
from hil.water import THRESHOLD_KPA
from planner.plan import Device, PlanFolder, SiteKey


@dataclass(frozen=True)
class Deployment:
    folder: PlanFolder
    site_key: SiteKey
    store: Store
    intake: Intake
    bench: Bench
    settings: Settings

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
    folder: PlanFolder, store_path: Path, boards_path: Path, clock: VirtualClock
) -> Iterator[Deployment]:
    site_key = folder.site_key()
    with closing(Store(store_path)) as store, embedded_broker() as port:
        intake = Intake(store, site_key, clock)
        with (
            listen(intake, LOOPBACK, port),
            closing(Bench(boards_path, find_interpreter(), clock)) as bench,
        ):
            settings = Settings(LOOPBACK, port, site_key.site, THRESHOLD_KPA)
            yield Deployment(folder, site_key, store, intake, bench, settings)
