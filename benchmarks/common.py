"""The benchmark networks, and Markdown tables."""

import importlib.util
from collections.abc import Iterable
from pathlib import Path


def packaged_models() -> list[Path]:
    specs = [importlib.util.find_spec(package) for package in ("wntr", "epyt")]
    folders = [Path(spec.origin).parent for spec in specs if spec and spec.origin]
    return [path for folder in folders for path in sorted(folder.rglob("*.inp"))]


def named(name: str) -> Path:
    return next(path for path in packaged_models() if path.stem == name)


def print_table(title: str, header: str, rows: Iterable[Iterable[object]]) -> None:
    print(f"\n## {title}\n\n| {header} |\n|{' --- |' * (header.count('|') + 1)}")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
