"""The board, its batteries' lives, and the list of parts."""

from collections import Counter
from os import PathLike
from typing import Any, NamedTuple

from mainswatch.report.options import is_scheduled, options_of
from planner.battery.lifetime import in_words, life_years, listening_life_years
from planner.battery.profile import FIGURES, Profile, read_profile
from planner.plan import Plan, Role


class BatteryRow(NamedTuple):
    sensors: int
    duty: str
    life: str


class Part(NamedTuple):
    number: int
    name: str
    remark: str


def board_of(plan: Plan, chosen: str | PathLike[str] | None) -> Profile:
    options: dict[str, Any] = dict(options_of(plan, "schedule"))
    if chosen is not None or "board" not in options:
        return read_profile(chosen or "esp32")
    return Profile(name=options["board"], **{name: options[name] for name in FIGURES})


def battery_rows(plan: Plan, board: Profile) -> list[BatteryRow]:
    """The shortest lives first."""
    if not (plan.timing and is_scheduled(plan)):
        return []
    slots, slot_s, sensors = plan.timing.slots, plan.timing.slot_s, plan.with_role(Role.SENSOR)
    by_awake = Counter(len(sensor.awake_slots) for sensor in sensors if not sensor.listens)
    on_mains = min(_on_mains(plan), by_awake[slots])
    by_awake[slots] -= on_mains
    listening = sum(sensor.listens for sensor in sensors)
    rows = [BatteryRow(listening, "Listens for droplets", in_words(listening_life_years(board)))]
    for awake, count in sorted(by_awake.items(), reverse=True):
        life = in_words(life_years(board, awake=awake, slots=slots, slot_s=slot_s))
        rows.append(BatteryRow(count, f"Awake in {awake:,} of {slots:,} slots", life))
    rows.append(BatteryRow(on_mains, "Always awake", "On mains power"))
    return [row for row in rows if row.sensors]


def parts(plan: Plan, board: Profile) -> list[Part]:
    count = Counter(device.role for device in plan.devices)
    sensors, on_mains = count[Role.SENSOR], _on_mains(plan)
    probe = "Pressure probe" if plan.bursts and not plan.contamination else "Water-quality probe"
    powered = "ESP32. Its radio is never off, so power it only for a search."
    found = [
        Part(sensors, "Sensor board", f"{board.name}, within reach of Wi-Fi"),
        Part(sensors, probe, "With an analogue output, or a driver of your own"),
        Part(sensors - on_mains, "Battery", f"{board.capacity_mah:,g} mAh"),
        Part(on_mains, "Mains supply", "For a sensor that is always awake"),
        Part(count[Role.BEACON], "Beacon", powered),
        Part(count[Role.RECEIVER], "Receiver", f"{powered} It needs Wi-Fi."),
        Part(
            count[Role.DROPLET],
            "Droplet",
            "ESP32 with a probe and a cell, sealed to drift in a pipe",
        ),
        Part(1, "Gateway", "A small Linux computer that the boards can reach"),
    ]
    return [part for part in found if part.number > 0]


def _on_mains(plan: Plan) -> int:
    return int(options_of(plan, "schedule").get("on_mains", 0))
