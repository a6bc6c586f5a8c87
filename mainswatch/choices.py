"""Checks on options that several commands share."""

from collections.abc import Iterable

from planner.errors import InputError


def check_choice(option: str, choice: str, choices: Iterable[str]) -> None:
    if choice not in list(choices):
        raise InputError(f"{option} must be one of {', '.join(choices)}, not {choice!r}")
