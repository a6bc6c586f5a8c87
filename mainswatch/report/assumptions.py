"""What a plan takes for granted, in words."""

from mainswatch.report.options import Options, is_scheduled, options_of, range_of
from mainswatch.words import counted, duration, figure
from planner.battery.profile import Profile
from planner.plan import Plan, Release, Role, Timing


def assumptions(plan: Plan, board: Profile) -> dict[str, str]:
    """By topic."""
    found = {"Model": "Its pipes and flows are taken as true. A change to them needs a new plan."}
    placement, schedule = options_of(plan, "placement"), options_of(plan, "schedule")
    if plan.bursts and range_of(plan) != (None, None):
        found["Bursts"] = _bursts(*range_of(plan))
    if "rate_mg_per_min" in placement:
        found["Contamination"] = _simulated_events(placement)
    if tables := [str(each["impacts"]) for each in (placement, schedule) if "impacts" in each]:
        found["Events"] = f"Some are read from a table: {' and '.join(dict.fromkeys(tables))}."
    if plan.timing and is_scheduled(plan):
        found |= {"Schedule": _schedule(plan.timing, schedule), "Battery": _battery(board)}
    if plan.release and plan.with_role(Role.DROPLET, Role.BEACON):
        found["Droplets"] = _droplets(plan.release, options_of(plan, "droplets"))
    return found | {
        "Bounds": "A bound is proven for these assumptions: no plan within them does better.",
        "Hardware": "The firmware has run on virtual boards only. Try one real board first.",
    }


def _bursts(hops: int | None, metres: float | None) -> str:
    reach = counted(hops or 0, "link") if metres is None else f"{figure(metres)} m of pipe"
    return (
        f"A burst lasts, and a sensor within {reach} of both its pipe's ends feels it at once. "
        "Its size and its hydraulics are not modelled."
    )


def _simulated_events(options: Options) -> str:
    starts = ", ".join(f"{int(each) / 3600:g}" for each in str(options["starts_s"]).split(","))
    injection, horizon = (duration(float(options[key])) for key in ("injection_s", "horizon_s"))
    return (
        f"{figure(float(options['rate_mg_per_min']))} mg a minute enter at one of "
        f"{counted(int(options['sources']), 'node')}, for {injection} from hour {starts}. The "
        f"contaminant does not decay. A sensor sees it above {options['threshold_mg_per_l']:g} "
        f"mg/L, and an event is followed for {horizon}."
    )


def _schedule(timing: Timing, options: Options) -> str:
    weights = f" Targets are weighted: {options['weights']}." if "weights" in options else ""
    return (
        f"A sensor takes one sample in each awake slot of {duration(timing.slot_s)}, and sends a "
        f"heartbeat every {duration(timing.heartbeat_s)}. An event is as likely in one slot as "
        f"another.{weights}"
    )


def _battery(board: Profile) -> str:
    return (
        f"The board {board.name} has {board.capacity_mah:,g} mAh, and loses "
        f"{board.self_discharge_percent_per_year:g}% a year. It draws {board.sleep_ma:g} mA "
        f"asleep, {board.sample_ma:g} mA for {board.sample_s:g} s to sample, and "
        f"{board.transmit_ma:g} mA for {board.transmit_s:g} s to transmit. Alarms, outages and "
        "cold are not counted. Measure your own board and probe."
    )


def _droplets(release: Release, options: Options) -> str:
    return (
        f"They go in at hour {release.model_time_s / 3600:g} of the model's run, move with the "
        f"water, and pick each link in proportion to its {options.get('split', 'flow')}. The "
        "figures are for that hour's flows. Changing flows can lower the coverage a good deal."
    )
