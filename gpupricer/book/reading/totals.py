"""A totals row is no trade. It is a check on the quantities above it."""

import math
import re
from collections.abc import Iterator, Sequence
from itertools import accumulate, compress
from typing import Any

from gpupricer.book.reading.cells import is_absent, read_value
from gpupricer.book.reading.options import ReadOptions
from gpupricer.book.reading.tables import Table
from gpupricer.book.vocabulary import FIELDS, LABELS, SIDES, side_word
from gpupricer.errors import InputError

_TOTAL = re.compile(r"(?:grand |sub[ -]?|net )?totals?:?", re.IGNORECASE)
# As in "ACME Total". Such a row is a total only if its quantity adds up.
_NAMED_TOTAL = re.compile(r"(?:sub[ -]?)?total:? .+|.+ (?:sub[ -]?)?total:?", re.IGNORECASE)


def without_totals(table: Table, options: ReadOptions) -> Table:
    """A total gives no term of a trade, unless that is the sum of its column too."""
    fields = dict(zip(map(options.field_of, table.headings), table.columns, strict=True))
    named = (fields[name] for name in ("id", "underlying", "type") if name in fields)
    labelled = [*table.columns[:1], *(column for column in named if column is not table.columns[0])]
    if not (labels := {at: cell.strip() for column in labelled for at, cell in _holding_total(column)}):
        return table

    def numbers(column: Sequence[Any]) -> list[float]:
        return [0.0 if at in labels else _number(cell, options) or 0.0 for at, cell in enumerate(column)]

    blank = [None] * len(table.places)
    terms = [column for name, column in fields.items() if name in FIELDS and name not in (*LABELS, "quote")]
    quantities, sides = fields.get("quantity", blank), fields.get("side", blank)
    held = numbers(quantities)
    unsigned = list(map(abs, held))
    signed = [units * SIDES.get(side_word(side), 1) for units, side in zip(held, sides, strict=True)]
    is_trade, notes = [True] * len(blank), []
    for at, label in sorted(labels.items()):
        given = (column for column in terms if not (is_absent(column[at]) or column[at] == label))
        if all(_is_sum(_number(column[at], options), numbers(column[:at]), at) for column in given):
            total = _number(quantities[at], options)
            adds_up = total is None or any(_is_sum(total, each, at) for each in (held, signed, unsigned))
            is_trade[at] = not (_TOTAL.fullmatch(label) or adds_up)
            if not (is_trade[at] or adds_up):
                notes.append(
                    f"row {table.places[at]} is left out as a total, but its quantity is {total:,g} and those above "
                    f"it add up to {sum(held[:at]):,g}: see that no row is missing"
                )
    return table._replace(
        columns=[list(compress(column, is_trade)) for column in table.columns],
        places=list(compress(table.places, is_trade)),
        labels=list(compress(table.labels, is_trade)),
        notes=[*table.notes, *notes],
    )


def _holding_total(column: Sequence[Any]) -> Iterator[tuple[int, str]]:
    texts = column if set(map(type, column)) == {str} else [cell if type(cell) is str else "" for cell in column]
    if "total" in "".join(texts).lower():
        patterns = _TOTAL, _NAMED_TOTAL
        yield from (
            (at, text) for at, text in enumerate(texts) if any(each.fullmatch(text.strip()) for each in patterns)
        )


def _is_sum(total: float | None, column: Sequence[float], row: int) -> bool:
    """Of any number of the rows just above that one."""
    sums = accumulate(column[above] for above in reversed(range(row)))
    return total is not None and any(math.isclose(each, total, abs_tol=1e-9) for each in sums)


def _number(cell: Any, options: ReadOptions) -> float | None:
    try:
        return None if is_absent(cell) else float(read_value("quantity", cell, options.dialect))
    except InputError:
        return None
