"""What `droplets` returns. The fields are the keys of its JSON."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class ChangingFlows:
    """The same droplets, simulated in the model's flows as they change."""

    journey_s: int
    releases: int  # of all the droplets, that the figures are means of
    coverage: float
    error: float  # its standard error
    delay_s: float | None
    lost: float  # the share of droplets that stop with no upload
    adrift: float  # and that have made none when the journey ends
    best_hour: float  # at which to release just these droplets
    by_hour: dict[str, float]  # their coverage
    pipes: dict[str, float]


@dataclass(frozen=True, kw_only=True)
class DropletsResult:
    """A deployment, measured on the flows at its hour. docs/droplets.md defines each field."""

    solver: str
    abridged: bool  # the paper's BGI was too slow to run in full
    hour: float
    droplets: int
    insert: dict[str, int]
    receivers: tuple[str, ...]
    static: tuple[str, ...]
    static_life_days: float | None  # of a sensor that listens
    coverage: float
    widest_coverage: float  # before any was given up for delay
    coverage_bound: float | None  # proven, with --count
    droplets_bound: int | None  # proven, with --coverage
    delay_s: float | None
    reading_delay_s: float | None
    lost: float
    unreachable: tuple[str, ...]
    left_out: tuple[str, ...]  # pipes that would need over --most-per-pipe droplets
    changing: ChangingFlows | None  # None if the flows never change
    plan_revision: int | None
    pipes: dict[str, float]  # each one's chance of being covered
    passed: dict[str, float]  # and of being passed, with an upload or without
