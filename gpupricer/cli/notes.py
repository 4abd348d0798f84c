"""Errors and warnings, each told once however many rows have it."""

import re
import textwrap
from collections import defaultdict
from collections.abc import Iterable, Sequence

from gpupricer.cli.table import harmless, shortened
from gpupricer.errors import listed
from gpupricer.result import Result

_IN_ROW = re.compile(r"row ([0-9]+): ")
_ROWS_NAMED = 5
# Longer than any message of ours. Only a user's own text could make a note longer.
_LONGEST_NOTE = 2_000


def distinct_errors(every_error: Iterable[str | None]) -> dict[str, str]:
    """From each error to a message that stands for it in all the rows that have it."""
    rows: dict[str, dict[str, str]] = defaultdict(dict)
    for error in filter(None, every_error):
        place = _IN_ROW.match(error)
        rows[error[place.end() :] if place else error][error] = place[1] if place else ""
    messages: dict[str, str] = {}
    for reason, errors in rows.items():
        places = [place for place in errors.values() if place]
        where = f"row{'s' if len(places) > 1 else ''} {listed(places, _ROWS_NAMED)}: " if places else ""
        messages |= dict.fromkeys(errors, where + reason)
    return messages


def footnotes(results: Sequence[Result], width: int | None) -> tuple[list[str], str]:
    """Each result's marks, and the notes that they point to."""
    errors, numbers = distinct_errors(result.error for result in results), dict[str, int]()

    def marks(result: Result) -> str:
        texts = [f"error: {errors[result.error]}", *result.warnings] if result.error else result.warnings
        return " ".join(f"[{numbers.setdefault(text, len(numbers) + 1)}]" for text in texts) if texts else ""

    each, lines = list(map(marks, results)), []
    for text, number in numbers.items():
        note = f"[{number}] {harmless(shortened(text, _LONGEST_NOTE))}"
        indent = " " * len(f"[{number}] ")
        lines += textwrap.wrap(note, width, subsequent_indent=indent, break_on_hyphens=False) if width else [note]
    return each, "".join(f"{line}\n" for line in lines)
