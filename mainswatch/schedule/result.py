"""What `schedule` returns. The fields are the keys of its JSON."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class CurvePoint:
    """One budget: how long the battery lasts on it, and what its schedule achieves."""

    awake: int
    life_years: float
    delay_min: float
    value: float
    bound: float


@dataclass(frozen=True, kw_only=True)
class DetectionTimes:
    """The mean time from an event's start until it is caught, or given up."""

    events: int
    mean_min: float
    always_awake_min: float  # if no sensor slept
    by_range_min: float | None  # for a schedule made from the range alone, if one is given


@dataclass(frozen=True, kw_only=True)
class Measured:
    """For events with arrival times, only the delays and the detection times are filled in."""

    delay: float  # in slots, as the table repeats
    worst_delay: int
    delay_once: float | None = None
    coverage: float | None = None
    isolation: float | None = None
    unseen_pipes: tuple[str, ...] = ()
    unseen_nodes: tuple[str, ...] = ()
    detection: DetectionTimes | None = None
    fresh_detection: DetectionTimes | None = None


@dataclass(frozen=True, kw_only=True)
class ScheduleResult(Measured):
    """A schedule and its measures. docs/scheduling.md defines each."""

    objective: str
    once: bool
    solver: str
    value: float  # of the objective
    bound: float  # proven: no schedule has a better value
    gap: float  # between the two, as a share of the larger. 0 proves the schedule the best.
    slots: int
    slot_s: int
    awake: int  # the budget of a sensor that has none of its own
    delay_min: float
    worst_delay_min: float
    board: str | None
    life_years: dict[str, float | None]  # None on mains power. Empty without a board.
    curve: tuple[CurvePoint, ...]
    plan_revision: int | None
    schedule: dict[str, tuple[int, ...]]  # each sensor's awake slots, from 0
