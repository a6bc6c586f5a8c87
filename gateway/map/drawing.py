"""The shapes that `map.html` draws. The network's longer side is 10,000 map units."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gateway.map.layout import has_own_layout, node_positions
from planner.plan import LinkKind, Network, NodeKind

_EXTENT = 10_000
_MARGIN = 0.09
_SMALLEST_VIEW = 30


@dataclass(frozen=True)
class Line:
    points: str
    style: str
    title: str


@dataclass(frozen=True)
class Marker:
    x: float
    y: float
    style: str
    title: str
    text: str = ""


class Drawing:
    """Styles are CSS classes of `map.css`. All text is escaped later, by the template."""

    def __init__(self, network: Network) -> None:
        self._network = network
        xy = node_positions(network)
        bends: dict[int, list[NDArray[np.float64]]] = defaultdict(list)
        if has_own_layout(network):
            for link, bend in zip(network.bend_link.tolist(), network.bend_xy, strict=True):
                bends[link].append(bend)
        # SVG's y runs down the page.
        origin, scale = xy.min(axis=0), np.array([1, -1]) * _EXTENT / np.ptp(xy, axis=0).max()
        self._xy = (xy - origin) * scale
        self._paths = [
            (np.array([xy[start], *bends[link], xy[end]]) - origin) * scale
            for link, (start, end) in enumerate(network.link_ends)
        ]

    def lines(self, styles: Mapping[str, str]) -> list[Line]:
        """Every link. Those that have a style come last, in its order, so they are drawn on top."""
        network = self._network
        plain = [link_id for link_id in network.link_ids if link_id not in styles]
        lines = []
        for link_id in (*plain, *styles):
            link = network.link_index[link_id]
            points = " ".join(f"{x:.1f},{y:.1f}" for x, y in self._paths[link])
            kind = LinkKind(network.link_kind[link]).name.lower()
            lines.append(Line(points, styles.get(link_id, ""), f"{kind} {link_id}"))
        return lines

    def storage(self) -> list[Marker]:
        """The tanks and reservoirs."""
        return [
            self.at_node(node_id, "storage", f"{NodeKind(kind).name.lower()} {node_id}")
            for node_id, kind in zip(self._network.node_ids, self._network.node_kind, strict=True)
            if kind != NodeKind.JUNCTION
        ]

    def at_node(self, node_id: str, style: str, title: str, text: str = "") -> Marker:
        x, y = self._xy[self._network.node_index[node_id]].round(1).tolist()
        return Marker(x, y, style, title, text)

    def at_link(self, link_id: str, style: str, title: str, text: str = "") -> Marker:
        """A marker half way along a link."""
        path = self._paths[self._network.link_index[link_id]]
        along = np.append(0, np.linalg.norm(np.diff(path, axis=0), axis=1).cumsum())
        x, y = (round(float(np.interp(along[-1] / 2, along, axis)), 1) for axis in path.T)
        return Marker(x, y, style, title, text)

    def view(self, link_ids: Iterable[str], node_ids: Collection[str] = ()) -> str:
        """An SVG viewBox around some links and nodes."""
        paths = [self._paths[self._network.link_index[link_id]] for link_id in link_ids]
        nodes = self._xy[[self._network.node_index[node_id] for node_id in node_ids]]
        points = np.concatenate([*paths, nodes])
        size = np.ptp(points, axis=0)
        margin = max(size.max(), _SMALLEST_VIEW) * _MARGIN
        box = (*(points.min(axis=0) - margin), *(size + 2 * margin))
        return " ".join(f"{value:.1f}" for value in box)
