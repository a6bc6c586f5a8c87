"""What `beacons` returns. The fields are the keys of its JSON."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class BeaconsResult:
    """docs/beacons.md defines each field."""

    solver: str
    hour: float
    max_suspects: int | None  # as given, or from the accuracy
    worst_suspects: int  # the most pipes of the zone in one leg
    worst_changing: int  # and with every direction that the flow takes in the journey
    beacons_bound: int | None  # proven, with a limit on the suspects
    suspects_bound: int | None  # proven, with a count
    beacons: tuple[str, ...]
    free: tuple[str, ...]  # the nodes that count as beacons at no cost
    on_no_leg: tuple[str, ...]  # pipes of the zone that no droplet can report on
    plan_revision: int | None
