"""The site in Prometheus's text format. No label holds an id, so the series are few."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from gateway.health import FLAG_WORDS
from gateway.web.site import Site

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"

_PARTS = ("broker", "store", "intake", "incidents", "topic", "webhook", "plan", "page")
_STATES = ("open", "acknowledged", "closed", "merged")


def metrics_text(site: Site) -> bytes:
    return generate_latest(_Metrics(site))


@dataclass
class _Metrics(Collector):
    site: Site

    def collect(self) -> Iterator[Metric]:
        status, problems = self.site.status(), self.site.problems.now()
        flags = Counter(flag for device in status.flagged for flag in device.flags)
        counter, gauge = CounterMetricFamily, GaugeMetricFamily
        yield counter("mainswatch_records", "Records in the store.", status.records)
        yield counter("mainswatch_duplicates", "Copies of stored records.", status.duplicates)
        refused = counter("mainswatch_refused_frames", "Frames refused.", labels=["cause"])
        yield _filled(refused, status.refused)
        failing = gauge("mainswatch_problem", "1 if this part is failing.", labels=["part"])
        yield _filled(failing, {part: part in problems for part in _PARTS})
        incidents = gauge("mainswatch_incidents", "Incidents.", labels=["state"])
        yield _filled(incidents, dict.fromkeys(_STATES, 0) | self.site.book.counts())
        yield gauge("mainswatch_plan_revision", "The plan in force.", status.revision)
        yield gauge("mainswatch_devices", "Devices in that plan.", status.devices)
        runs = gauge("mainswatch_devices_running", "Devices by their table.", labels=["revision"])
        yield _filled(runs, status.revisions)
        flagged = gauge("mainswatch_devices_flagged", "Devices with a flag.", labels=["flag"])
        yield _filled(flagged, {flag: flags[flag] for flag in FLAG_WORDS})
        lost = len(status.lost_cover.pipes)
        yield gauge("mainswatch_pipes_uncovered", "Pipes that have lost their cover.", lost)


def _filled(family: CounterMetricFamily | GaugeMetricFamily, values: Mapping[str, int]) -> Metric:
    for label, value in values.items():
        family.add_metric([label], value)
    return family
