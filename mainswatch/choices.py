"""Checks on options that several commands share."""

from collections.abc import Iterable
from numbers import Integral, Real

from gateway.inference.reports import Rates
from planner.errors import InputError


def check_choice(option: str, choice: str, choices: Iterable[str]) -> None:
    if choice not in list(choices):
        raise InputError(f"{option} must be one of {', '.join(choices)}, not {choice!r}")


def check_whole(option: str, number: object, least: int) -> None:
    """None is an option that was not given."""
    if number is not None and not (isinstance(number, Integral) and int(number) >= least):
        raise InputError(f"{option} must be a whole number from {least}, not {number!r}")


def check_rates(
    missed_beacons: float, false_readings: float, missed_readings: float, timing_error: float
) -> Rates:
    for name, rate in dict(locals()).items():
        most = 1 if name == "timing_error" else 0.45
        if not (isinstance(rate, Real) and 0 <= float(rate) <= most):
            option = f"--{name.replace('_', '-')}"
            raise InputError(f"{option} must be a number from 0 to {most}, not {rate!r}")
    return Rates(*map(float, (missed_beacons, false_readings, missed_readings, timing_error)))
