"""What `place` returns. The fields are the keys of its JSON."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class PlacementScore:
    """A placement on one set of events. Impacts are in the table's unit."""

    events: int
    detected: float  # the share of their weight
    covered: float | None  # the share detected within the credit, if there is one
    mean: float
    worst: float
    cvar: float


@dataclass(frozen=True, kw_only=True)
class MovePoint:
    """The best found with at most this many moves."""

    moves: int
    value: float
    bound: float


@dataclass(frozen=True, kw_only=True)
class PlacementResult:
    """A placement and its measures. docs/placement.md defines each."""

    objective: str
    strategy: str
    value: float
    bound: float  # proven: no placement within the rules has a better value
    gap: float  # between the two, as a share of the larger. 0 proves the placement the best.
    sensors: tuple[str, ...]
    cost: float
    unit: str | None  # of the impacts, if they were simulated here
    score: PlacementScore
    fresh: PlacementScore | None  # on events that it was not chosen on
    value_before: float | None  # of the installed sensors alone
    keep: tuple[str, ...]
    move: dict[str, str]  # from → to
    add: tuple[str, ...]
    missing: tuple[str, ...]  # installed sites that are no longer there
    curve: tuple[MovePoint, ...]
    plan_revision: int | None
