"""What a plan says of how it was made."""

from collections.abc import Mapping

import numpy as np

from planner.arrays import Mask, mask_of
from planner.plan import Plan, Role, Timing

Options = Mapping[str, str | int | float]

_UNITS = {"time": "min", "volume": "m³", "mass": "mg", "length": "m"}


def options_of(plan: Plan, step: str) -> Options:
    return plan.steps[step].options if step in plan.steps else {}


def is_scheduled(plan: Plan) -> bool:
    sensors = plan.with_role(Role.SENSOR)
    return bool(plan.timing and sensors) and all(sensor.awake_slots for sensor in sensors)


def awake_mask(plan: Plan, timing: Timing) -> Mask:
    """By (sensor, slot)."""
    return np.array(
        [mask_of(each.awake_slots, timing.slots) for each in plan.with_role(Role.SENSOR)]
    )


def range_of(plan: Plan) -> tuple[int | None, float | None]:
    """In hops, and in metres. At most one is given."""
    options = {**options_of(plan, "placement"), **options_of(plan, "schedule")}
    if "range_m" in options:
        return None, float(options["range_m"])
    return int(options["range_hops"]) if "range_hops" in options else None, None


def impact_unit(plan: Plan) -> str:
    """Empty for a table from a file, whose unit is not known."""
    return _UNITS.get(str(options_of(plan, "placement").get("impact")), "")
