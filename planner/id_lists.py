"""Lists of ids: typed as `a,b,c`, or saved with one on each line."""

import os
from collections.abc import Iterable, Mapping
from os import PathLike
from pathlib import Path

from planner.errors import InputError, suggest
from planner.files import read_text
from planner.network.model import Network

Ids = str | PathLike[str] | Iterable[str]

_HEADINGS = {
    word + ending
    for word in ("id", "node", "junction", "sensor", "site", "pipe", "link", "beacon", "hydrant")
    for ending in ("", "s", " id", "_id")
}
_PADDING = " \t\N{NO-BREAK SPACE},;"  # a spreadsheet adds delimiters for its empty columns


def read_nodes(ids: Ids, node_index: Mapping[str, int], option: str) -> list[int]:
    """The nodes that a list names, once each and in the model's order."""
    file, named = read_ids(ids, node_index, option)
    for line, node in named:
        if node not in node_index:
            hint = suggest(node, node_index)
            raise InputError(f"there is no node {node!r}.{hint}", file or option, line)
    return sorted({node_index[node] for _, node in named})


def read_pipes(ids: Ids, network: Network, option: str) -> list[int]:
    """The pipes that a list names, once each and in the model's order."""
    file, named = read_ids(ids, network.link_index, option, "pipe")
    pipes = set()
    for line, pipe in named:
        try:
            pipes.add(network.find_pipe(pipe))
        except InputError as error:
            raise InputError(error.cause, file or option, line) from None
    return sorted(pipes)


def read_ids(
    ids: Ids, known: Mapping[str, int], option: str, noun: str = "node"
) -> tuple[Path | None, list[tuple[int | None, str]]]:
    """The file, if it is one, and each id with its line, whether it is known or not."""
    if isinstance(ids, str):
        typed = [ids] if ids in known else [each.strip() for each in ids.split(",")]
        is_path = "," not in ids and (os.sep in ids or ids.lower().endswith((".txt", ".csv")))
        is_file = is_path or os.path.exists(ids)  # noqa: PTH110, as Path raises on a long list
        ids = Path(ids) if is_file and not known.keys() >= set(typed) else typed
    file = Path(ids) if isinstance(ids, PathLike) else None
    named: list[tuple[int | None, str]] = []
    if file:
        named += _lines(file, known)
    elif not isinstance(ids, PathLike):
        named += [(None, str(each)) for each in ids if each != ""]
    if not named:
        raise InputError(f"{option} lists no {noun}", file)
    return file, named


def _lines(file: Path, known: Mapping[str, int]) -> list[tuple[int, str]]:
    lines: list[tuple[int, str]] = []
    for number, line in enumerate(read_text(file).split("\n"), start=1):
        text = line if line in known else line.strip(_PADDING)
        if text not in known and len(text) > 1 and text[0] == text[-1] == '"':
            text = text[1:-1].replace('""', '"').strip()
        is_heading = not lines and text not in known and text.casefold() in _HEADINGS
        if text and not is_heading:
            lines.append((number, text))
    return lines
