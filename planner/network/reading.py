"""From what the user typed as NET to a model."""

import hashlib
import importlib.util
import re
from os import PathLike
from pathlib import Path
from typing import Protocol

from planner.errors import InputError, suggest
from planner.files import read_text
from planner.network.flows import Flows
from planner.network.history import FlowHistory
from planner.network.inp import parse_inp
from planner.network.links_csv import parse_links
from planner.network.model import Network
from planner.plan import PlanFolder

_NETWORK_SECTION = re.compile(r"^[ \t]*\[(JUNCTIONS|PIPES)\]", re.MULTILINE | re.IGNORECASE)


class Model(Protocol):
    """A network, and the means to learn its flows."""

    @property
    def network(self) -> Network: ...

    @property
    def may_change(self) -> bool:
        """Whether its flows depend on the time."""

    def flows_at(self, time_s: int) -> Flows | None:
        """The flows this long after the model's start, or None if the model has none."""

    def history(self, from_s: int, until_s: int) -> FlowHistory | None:
        """The flows between two such times. Its weights are those of a split by velocity."""


def read_model(net: str | PathLike[str]) -> Model:
    """Read an EPANET `.inp` file, a CSV of links, one of WNTR's networks, or a plan's model."""
    path = _resolve(Path(net))
    if (path / "plan.json").is_file():
        folder = PlanFolder(path)
        network = folder.load().network
        return _parse(folder.model_text(network), Path(f"{network.name}.model"))
    return _parse(read_text(path), path)


def _parse(text: str, path: Path) -> Model:
    if not text.strip():
        raise InputError("the file is empty", path)
    sha256 = hashlib.sha256(text.encode()).hexdigest()
    if path.suffix.lower() == ".inp" or _NETWORK_SECTION.search(text):
        return parse_inp(text, path, sha256)
    return parse_links(text, path, sha256)


def _resolve(path: Path) -> Path:
    """A file of that name comes first, then a network of WNTR's."""
    try:
        if path.is_file():
            return path
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}", path) from error
    examples = _wntr_networks()
    for name, example in examples.items():
        if name.casefold() == str(path).casefold():
            return example
    if path.exists():
        return path  # a folder is refused on reading; a pipe can be read
    hint = suggest(str(path), examples) or f" Known names: {', '.join(examples) or 'none'}."
    raise InputError(f"no such file, and no example network of that name.{hint}", path)


def _wntr_networks() -> dict[str, Path]:
    # Found without importing WNTR, which takes over a second.
    spec = importlib.util.find_spec("wntr")
    if spec is None or spec.origin is None:
        return {}
    folder = Path(spec.origin).parent / "library" / "networks"
    return {path.stem: path for path in sorted(folder.glob("*.inp"))}
