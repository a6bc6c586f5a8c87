"""The whole chain, through the Python interface."""

import doctest
import random
import re
import threading
from functools import partial
from html.parser import HTMLParser

import psutil
import pytest

import mainswatch
from gateway.intake import Intake
from gateway.store import Store
from hil.provision import Settings
from mainswatch import InputError, run_demo, summary
from mainswatch.demo import deployment
from node_runtime.codec.frames import DETECTION, RELAY, parse_record
from planner.network.reading import read_model

from support import DATA, packaged


def random_pipes(net, count):
    network = read_model(net).network
    pipes = random.Random(0).sample(network.pipes.tolist(), count)
    return [
        pytest.param(net, network.link_ids[p], id=f"{network.name}-{network.link_ids[p]}")
        for p in pipes
    ]


@pytest.mark.parametrize(
    ("net", "pipe"), random_pipes("Net3", 20) + random_pipes(packaged("BWSN_Network_1"), 20)
)
def test_the_true_pipe_is_always_listed(net, pipe, tmp_path):
    result = run_demo(net, event=pipe, out=tmp_path)
    assert pipe in result.suspects
    assert len(result.suspects) <= 5
    assert result.stored_once


@pytest.mark.parametrize(
    ("links", "event", "suspects"),
    [
        ("p,a,b,1", "p", {"p"}),
        ("p,a,b,1\nq,b,c,0\nr,b,d,0", "q", {"q", "r"}),
        ("p,a,b,0\nq,b,c,0", "q", {"p", "q"}),
        ("p,a,b,1\nq,a,b,1\nr,b,c,2", "q", {"p", "q"}),
        ("p,a,b,1\nq,c,d,1", "q", {"q"}),
        ("p,a,b,1\nq,b,c,2\nr,c,b,1", "p", {"p"}),
        ("p,a,b,900\nq,b,c,900\nr,c,d,900\ns,d,a,900\nt,a,e,1", "t", {"t"}),
    ],
    ids=[
        "one pipe",
        "stagnant",
        "all still",
        "parallel",
        "two parts",
        "endless loop",
        "leaky loop",
    ],
)
def test_awkward_networks(tmp_path, links, event, suspects):
    (tmp_path / "net.csv").write_text(f"id,from,to,flow\n{links}\n")
    result = run_demo(tmp_path / "net.csv", event=event, out=tmp_path / "out")
    assert (set(result.suspects), result.stored_once) == (suspects, True)


def test_without_flows_the_zone_is_the_answer(tmp_path):
    (tmp_path / "net.csv").write_text("id,from,to\np,a,b\nq,b,c\n")
    result = run_demo(tmp_path / "net.csv", event="p", out=tmp_path / "out")
    assert result.suspects == result.zone == ("p", "q")


def test_the_same_seed_tells_the_same_story(tmp_path):
    def run(seed):
        result = run_demo(DATA / "net2_flows.csv", seed=seed, out=tmp_path)
        return result, (tmp_path / "plan" / "plan.json").read_bytes()

    assert run(1) == run(1) != run(2)


def test_the_gateway_knows_only_what_frames_tell_it(tmp_path, monkeypatch):
    """With a store that forgets detections, the demo must fail on both counts."""
    commit = Store.commit
    monkeypatch.setattr(
        Store,
        "commit",
        lambda store, frames, at: commit(store, [f for f in frames if f[1] != DETECTION], at),
    )
    result = run_demo("Net1", out=tmp_path)
    assert (result.suspects, result.stored_once, result.succeeded) == ((), False, False)
    assert result.records_made > result.records_stored


def test_dropped_frames_and_acknowledgements_lose_and_double_nothing(tmp_path, monkeypatch):
    take, seen = Intake.take, set()

    def lossy(intake, frame):
        record = parse_record(frame)
        is_first_try = frame not in seen
        seen.add(frame)
        if is_first_try and record.kind == DETECTION:
            return None
        reply = take(intake, frame)
        return None if is_first_try and record.kind == RELAY and record.sequence == 0 else reply

    monkeypatch.setattr(Intake, "take", lossy)
    monkeypatch.setattr(deployment, "Settings", partial(Settings, timeout_ms=500))
    assert run_demo("Net1", event="11", out=tmp_path).succeeded


def test_no_thread_or_process_outlives_the_function(tmp_path):
    before = set(threading.enumerate()), psutil.Process().children()
    run_demo("Net1", out=tmp_path)
    assert (set(threading.enumerate()), psutil.Process().children()) == before


@pytest.mark.parametrize("name", ["plan", "tables", "gateway.db", "map.html"])
def test_files_that_no_demo_made_are_not_replaced(tmp_path, name):
    (tmp_path / name).write_text("mine")
    with pytest.raises(InputError, match=f"{name}: is in the way"):
        run_demo(out=tmp_path)
    with pytest.raises(InputError, match="is not a folder"):
        run_demo(out=tmp_path / name / "below")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data


def test_the_map_stands_alone_and_ids_stay_text(tmp_path):
    pipe, node = "</title><script>alert(1)</script>", "<img/src=x>{{7*7}}+#/../"
    (tmp_path / "<b>.csv").write_text(f"id,from,to,flow\n{pipe},{node},b,1\nq,b,c,1\nr,b,d,0\n")
    result = run_demo(tmp_path / "<b>.csv", event=pipe, out=tmp_path / "out")
    html = result.map.read_text()
    page = Page(html)
    names = [tag for tag, _ in page.tags]
    assert (names.count("script"), names.count("img"), names.count("b")) == (1, 0, 0)
    assert f"Suspect pipes: {pipe}, q" in page.text
    assert node in page.text
    assert not any({"src", "href"} & attributes.keys() for _, attributes in page.tags)
    assert not re.search(r"https?:|url\(|@import", html)
    styles = [attributes["class"] for tag, attributes in page.tags if tag == "polyline"]
    assert styles[:3] == ["zone", "suspect", "suspect"]


def test_the_public_interface():
    public = [
        "BeaconsResult",
        "BoardError",
        "ChangingFlows",
        "CheckResult",
        "CollectResult",
        "Contradiction",
        "CurvePoint",
        "DemoResult",
        "DetectionTimes",
        "DropletsResult",
        "EventsResult",
        "ExpectedMeasures",
        "ExportResult",
        "FlashResult",
        "FlashedBoard",
        "HilResult",
        "InputError",
        "Location",
        "MovePoint",
        "NetworkSummary",
        "PlacementResult",
        "PlacementScore",
        "ScheduleResult",
        "check_board",
        "collect_records",
        "expected_on_erdos_renyi",
        "expected_on_geometric",
        "export_bundles",
        "flash_boards",
        "locate_events",
        "place_beacons",
        "place_sensors",
        "plan_droplets",
        "run_demo",
        "schedule_sensors",
        "simulate_events",
        "summarise_network",
    ]
    assert [getattr(mainswatch, name).__name__ for name in mainswatch.__all__] == public
    assert doctest.testmod(summary) == (0, 1)
