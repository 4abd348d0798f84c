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
# As in "ACME Total". Such a row is a total only if it adds up.
_NAMED_TOTAL = re.compile(r"(?:sub[ -]?)?total:? .+|.+ (?:sub[ -]?)?total:?", re.IGNORECASE)


def without_totals(table: Table, options: ReadOptions) -> Table:
    fields = dict(zip(map(options.field_of, table.headings), table.columns, strict=True))
    labelled = [*table.columns[:1], *(fields[name] for name in ("id", "underlying", "type") if name in fields)]
    labels = {at: cell.strip() for column in labelled for at, cell in _holding_total(column)}
    terms = [column for name, column in fields.items() if name in FIELDS and name not in (*LABELS, "quote")]
    totals = {at for at, label in labels.items() if all(is_absent(each[at]) or each[at] == label for each in terms)}
    if not totals:
        return table
    units = [_units(cell, options) for cell in fields.get("quantity", [None] * len(table.places))]
    sides = [SIDES.get(side_word(cell), 1) for cell in fields.get("side", [None] * len(units))]
    held = [0.0 if at in totals else each or 0.0 for at, each in enumerate(units)]
    sums = [[0.0, *accumulate(each)] for each in (held, map(abs, held), map(math.prod, zip(held, sides, strict=True)))]
    is_trade, notes = [True] * len(units), []
    for at in sorted(totals):
        # It may be the total of any number of the rows above it.
        total = units[at]
        adds_up = total is None or any(math.isclose(run[at] - run[top], total) for run in sums for top in range(at))
        is_trade[at] = not (_TOTAL.fullmatch(labels[at]) or (adds_up and _NAMED_TOTAL.fullmatch(labels[at])))
        if not (is_trade[at] or adds_up):
            notes.append(
                f"row {table.places[at]} is left out as a total, but its quantity is {total:,g} and those above it "
                f"add up to {sums[0][at]:,g}: see that no row is missing"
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
        yield from ((at, text) for at, text in enumerate(texts) if "total" in text.lower())


def _units(cell: Any, options: ReadOptions) -> float | None:
    try:
        return None if is_absent(cell) else float(read_value("quantity", cell, options.dialect))
    except InputError:
        return None
