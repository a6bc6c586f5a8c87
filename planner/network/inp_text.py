"""A model's lines before EPANET sees them: what it would misread, or refuse for no good reason."""

import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from planner.errors import InputError

LONGEST_ID = 31

_FREE_TEXT = ("[TITLE", "[LABELS", "[TAGS", "[BACKDROP")
_WITH_IDS = (
    *("[JUNCTIONS", "[RESERVOIRS", "[TANKS", "[PIPES"),
    *("[PUMPS", "[VALVES", "[PATTERNS", "[CURVES"),
)
_ODD_SPACE = re.compile("[\xa0\u2000-\u200d\u202f\u2060\u3000\ufeff]")
_WORD = re.compile(r'"([^"\n]*)"|[^ \t\n";]+')


class Line(NamedTuple):
    number: int
    section: str  # its heading, in capitals
    words: str  # without its comment or its padding


def data_lines(text: str) -> Iterator[Line]:
    section = ""
    for number, line in enumerate(text.split("\n"), start=1):
        if line.lstrip().startswith("["):
            section = line.strip().upper()
            if section.startswith("[END]"):
                return
        if words := plain_words(line):
            yield Line(number, section, words)


def plain_words(line: str) -> str:
    return re.sub(r"[ \t]+", " ", line.partition(";")[0]).strip(" ")


def first_word(words: str) -> str:
    found = _WORD.match(words)
    return found[1] or found[0] if found else words


def line_of(text: str, section: str, name: str) -> int | None:
    """Where something is defined."""
    lines = (line for line in data_lines(text) if line.section.startswith(section))
    return next((line.number for line in lines if first_word(line.words) == name), None)


def check_spaces(text: str, path: Path) -> None:
    """EPANET reads two numbers with a non-breaking space between them as the first alone."""
    for line in data_lines(text) if _ODD_SPACE.search(text) else ():
        is_data = line.section and not line.section.startswith(_FREE_TEXT)
        if (found := _ODD_SPACE.search(line.words)) and (is_data or line.words.lstrip()[:1] == "["):
            name = (
                "non-breaking space" if found[0] == "\xa0" else unicodedata.name(found[0]).lower()
            )
            shown = _ODD_SPACE.sub("<here>", line.words)
            cause = f"this {name} looks like a plain space, but EPANET takes it for a letter"
            raise InputError(f"{cause}. Type a space in its place.\n    {shown}", path, line.number)


def check_ids(text: str, path: Path) -> None:
    for line in data_lines(text):
        name = first_word(line.words)
        if line.section.startswith(_WITH_IDS) and len(name) > LONGEST_ID:
            cause = f"the id {name!r} has {len(name)} characters, and EPANET takes {LONGEST_ID}"
            raise InputError(cause, path, line.number)


def with_stand_ins(text: str) -> tuple[str, dict[str, str]]:
    """The text with a short name for each id that is too long only in bytes, and the id of each.

    EPANET counts bytes, and in UTF-8 an accent takes two and a Chinese character three.
    """
    if text.isascii():
        return text, {}
    lines = (line for line in data_lines(text) if line.section.startswith(_WITH_IDS))
    names = dict.fromkeys(first_word(line.words) for line in lines)
    long = [name for name in names if len(name) <= LONGEST_ID < len(name.encode())]
    if not long:
        return text, {}
    mark = next(mark for number in range(len(text)) if (mark := f"~{number}~") not in text)
    stand_ins = {name: f"{mark}{number}~" for number, name in enumerate(long)}
    text = _WORD.sub(lambda word: stand_ins.get(word[1] or word[0], word[0]), text)
    return text, {short: name for name, short in stand_ins.items()}
