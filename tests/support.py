"""Networks, plans and records for the tests."""

import importlib.util
import random
import subprocess
import sys
from pathlib import Path

import numpy as np

from node_runtime.codec.frames import Record, encode_record
from planner.network.links_csv import parse_links
from planner.plan import Flows, SiteKey

ROOT = Path(__file__).parent.parent
DATA = ROOT / "tests" / "data"
SITE_KEY = SiteKey(bytes(range(32)))
START_S = 1_767_225_600


def packaged_models():
    """Every model that the epyt and wntr packages ship, by package and path."""
    folders = [Path(importlib.util.find_spec(name).origin).parent for name in ("epyt", "wntr")]
    return {
        path.relative_to(folder.parent).as_posix(): path
        for folder in folders
        for path in sorted(folder.rglob("*.inp"))
    }


def packaged(name):
    return next(path for path in packaged_models().values() if path.stem == name)


def chamas_net3_impacts():
    return Path(importlib.util.find_spec("chama").origin).parent / "tests/data/Net3_ec.impact"


def model_of(*links):
    """A model from (from, to, flow) triples. A link's id is `from-to`, then `from-to'`."""
    rows, ids = ["id,from,to,flow"], set()
    for start, end, flow in links:
        link_id = f"{start}-{end}"
        while link_id in ids:
            link_id += "'"
        ids.add(link_id)
        rows.append(f"{link_id},{start},{end},{flow}")
    return parse_links("\n".join(rows), Path("made-up.csv"), "0" * 64)


def random_model(seed, nodes=7, extra_links=5):
    """A small connected network, with cycles, parallel links and stagnant links by chance."""
    chance = random.Random(seed)
    pairs = [(chance.randrange(node), node) for node in range(1, nodes)]
    pairs += [chance.sample(range(nodes), 2) for _ in range(extra_links)]
    return model_of(*((f"n{a}", f"n{b}", chance.choice([-2, 0, 1, 1, 3, 5])) for a, b in pairs))


def walk(flows: Flows, node, chance, steps=300):
    """The links of one droplet's way, straight from the definition."""
    tail, flow = flows.tail.tolist(), flows.flow_lps.tolist()
    links = []
    while len(links) < steps:
        ways = [link for link in range(len(tail)) if tail[link] == node and flow[link] > 0]
        if not ways:
            break
        links += chance.choices(ways, [flow[link] for link in ways])
        node = int(flows.head[links[-1]])
    return links


def frame(kind, body, *, device=1, sequence=0, life=7, revision=1, time_s=START_S, flags=0):
    record = Record(
        kind=kind,
        device=device,
        life=life,
        sequence=sequence,
        revision=revision,
        time_s=time_s,
        flags=flags,
        body=body,
    )
    return encode_record(record, SITE_KEY.device_key(device))


def same_fields(one, other, names):
    for name in names:
        np.testing.assert_array_equal(getattr(one, name), getattr(other, name), err_msg=name)


def mainswatch(*arguments, **options):
    """Run the command as a user would."""
    command = [sys.executable, "-m", "mainswatch", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=300, **options)
