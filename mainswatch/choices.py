"""Checks on options that several commands share."""

from collections.abc import Iterable
from numbers import Integral

from planner.errors import InputError


def check_choice(option: str, choice: str, choices: Iterable[str]) -> None:
    if choice not in list(choices):
        raise InputError(f"{option} must be one of {', '.join(choices)}, not {choice!r}")


def check_whole(option: str, number: object, least: int) -> None:
    """None is an option that was not given."""
    if number is not None and not (isinstance(number, Integral) and int(number) >= least):
        raise InputError(f"{option} must be a whole number from {least}, not {number!r}")
