"""What happened to boards, for people to read."""

from mainswatch.boards.results import (
    CollectResult,
    ExportResult,
    FlashedBoard,
    FlashResult,
    HilResult,
)
from mainswatch.terminal import show, show_step, show_table
from mainswatch.words import counted


def show_export(result: ExportResult) -> None:
    devices = ", ".join(counted(count, role) for role, count in result.devices.items())
    lines = [
        f"In {result.out}. They hold keys and passwords, so keep the folder private.",
        f"The installation sheet is {result.sheet.name}, and {result.geojson.name} for a map.",
    ]
    show_step(f"Bundles of revision {result.revision}: {devices}", lines)


def flashed_in_words(board: FlashedBoard) -> str:
    words = (
        f"Label it {board.device}: the {board.role} for node {board.node}. "
        f"It is {board.board} {board.unique_id}, and its files are verified."
    )
    if board.records_kept:
        words += f" It keeps {counted(board.records_kept, 'unsent record')}."
    return words + (
        f" It replaces {board.replaces}, which must not run again." if board.replaces else ""
    )


def show_flash(result: FlashResult) -> None:
    show(flashed_in_words(result.flashed[0]), style="bold")
    show_progress_of_site(result)


def show_progress_of_site(result: FlashResult) -> None:
    left = len(result.remaining)
    show(f"Still to flash: {counted(left, 'device')}." if left else "Every device has its board.")


def show_collection(result: CollectResult) -> None:
    lines = [f"They are in {result.store}, and erased from the board. {result.new:,} are new."]
    if result.damaged:
        lines.append(f"Damaged, and set aside on the board: {result.damaged:,}.")
    if result.dropped:
        lines.append(f"Its log has been full, and lost {counted(result.dropped, 'record')}.")
    show_step(f"{counted(result.records, 'record')} of device {result.device}", lines)


def show_checks(result: HilResult) -> None:
    rows = [
        (each.name, each.outcome.replace("failed", "FAILED"), f"{each.seconds:.1f} s", each.detail)
        for each in result.checks
    ]
    show_table(("Check", "Result", "Took", "Seen"), rows)
    counts = (
        f"{len(result.passed)} passed, {len(result.failed)} failed, {len(result.skipped)} skipped"
    )
    where = f"a virtual {result.board}" if result.virtual else "the board. Flash it before use"
    show(f"{counts}, on {where}.", style="bold")
