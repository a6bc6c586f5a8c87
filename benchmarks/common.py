"""The benchmark networks, timed commands, and Markdown tables."""

import importlib.util
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any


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


@dataclass(frozen=True)
class Run:
    result: dict[str, Any]
    seconds: float
    peak_mb: float

    def __str__(self) -> str:
        return f"{self.seconds:.1f} s, {self.peak_mb:.0f} MB"


def run_command(*arguments: object, **environment: str) -> Run:
    command = [sys.executable, "-m", "mainswatch", *map(str, arguments), "--json"]
    start = time.perf_counter()
    with tempfile.TemporaryFile() as output:
        child = subprocess.Popen(command, stdout=output, env=os.environ | environment)
        usage = os.wait4(child.pid, 0)[2]
        seconds = time.perf_counter() - start
        output.seek(0)
        peak_mb = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6
        return Run(json.load(output), seconds, peak_mb)


def median_run(*arguments: object) -> Run:
    return sorted((run_command(*arguments) for _ in range(3)), key=lambda run: run.seconds)[1]
