"""The installation sheet: which device goes where."""

import json
import math
from collections.abc import Iterable, Sequence
from pathlib import Path

from hil.flashing.bundles import Bundle
from planner.events.tables import text_cell
from planner.files import write_atomically
from planner.plan import Plan

TABLE, MAP = "installation.csv", "installation.geojson"


def write_sheet(plan: Plan, bundles: Sequence[Bundle], out: Path) -> None:
    rows: list[list[object]] = []
    features = []
    for bundle in bundles:
        device = plan.device_by_number[bundle.device]
        x, y = plan.network.node_xy[plan.network.node_index[device.node]].tolist()
        is_placed = math.isfinite(x + y)
        facts = {
            "device": device.number,
            "role": bundle.role + " that listens" * device.listens,
            "node": device.node,
            "board": bundle.board,
            "revision": plan.revision,
            "awake_slots": " ".join(map(str, device.awake_slots)),
        }
        rows.append([*facts.values(), *((x, y) if is_placed else ("", ""))])
        point = {"type": "Point", "coordinates": [x, y]} if is_placed else None
        features.append({"type": "Feature", "geometry": point, "properties": facts})
    lines = [csv_line([*facts, "x", "y"]), *map(csv_line, rows)]
    # With the mark, a spreadsheet reads the nodes' names as UTF-8.
    write_atomically(out / TABLE, "".join(lines).encode("utf-8-sig"))
    collection = {"type": "FeatureCollection", "features": features}
    write_atomically(out / MAP, json.dumps(collection, ensure_ascii=False).encode())


def csv_line(cells: Iterable[object]) -> str:
    return ",".join(text_cell(c) if isinstance(c, str) else str(c) for c in cells) + "\n"
