"""What the rows above a header say: a valuation date, which is used, or another field, which would be missed."""

import re
from collections.abc import Container, Iterator, Sequence
from typing import Any

from gpupricer.book.reading.cells import Dialect, read_value
from gpupricer.book.reading.headings import meaning_of
from gpupricer.book.reading.tables import Line, Unusable, is_filled
from gpupricer.book.vocabulary import FIELDS, SIDES, SIZES, field_name, side_word
from gpupricer.dates.reading import is_date
from gpupricer.errors import InputError
from gpupricer.field_types import Form

_DATED_TITLE = re.compile(r"\b(?:as[ _-]?(?:of|at)(?:[ _]date)?|(?:valuation|pricing)[ _]date)\b[\s:=]*([^()]+)", re.I)
_SALES = re.compile(r"\b(?<!long/)(shorts?|sold|sells|sales|written)\b(?![- ](dated|term))", re.I)
_LONGEST_TITLE = 200


def read_titles(titles: Sequence[Line], supplied: Container[str]) -> tuple[Any, list[str]]:
    """The cell that holds a valuation date, if any does, and warnings. `supplied` are the fields that flags give."""
    dates, warnings = {}, []
    for place, row in titles:
        cells = list(filter(is_filled, row))
        # In "Product, Barrier, Market", Barrier may be no value.
        is_band = len(cells) > 2 and all(isinstance(cell, str) and not re.search("[0-9]", cell) for cell in cells)
        if "side" not in supplied and any(isinstance(cell, str) and _SALES.search(cell) for cell in cells):
            warnings.append(
                f"row {place} speaks of sales, but a title signs no trade: give a side, or negative quantities"
            )
        for label, value in labelled_in(cells):
            meaning = meaning_of(label)
            if meaning is None or meaning.field in ("id", "underlying") or meaning.field in supplied:
                continue
            if meaning.field == "valuation_date" and (is_date(value) or isinstance(value, Unusable)):
                dates[_canonical(value)] = value
            elif _could_be(meaning.field, value):
                fault = f"row {place}: {meaning.field} is above the header, and is not used: make it a column or a flag"
                # Only a row that starts with the field's very name is surely meant as that field.
                is_outright = label is cells[0] and not is_band and field_name(label.rstrip(": ")) == meaning.field
                if is_outright and meaning.field not in SIZES:
                    raise InputError(fault)
                warnings.append(fault)
    if len(dates) > 1:
        return Unusable("valuation_date is given twice above the header: leave one, or pass --valuation-date"), warnings
    return next(iter(dates.values()), None), warnings


def labelled_in(cells: list[Any]) -> Iterator[tuple[str, Any]]:
    """Each text with what follows it, in the next cell or after a colon in its own."""
    for cell, following in zip(cells, [*cells[1:], None], strict=True):
        if not isinstance(cell, str) or len(cell) > _LONGEST_TITLE:
            continue
        if following is not None:
            yield cell, following
        if (dated := _DATED_TITLE.search(cell)) and dated[1].strip(" :="):
            # A comma within the date may have split it over two cells.
            whole = f"{dated[1]}, {following}"
            yield "valuation_date", whole if is_date(whole) else dated[1].strip()
        elif parts := re.fullmatch(r"#?([^:=]+)[:=](.+)", cell):
            yield parts[1], parts[2].strip()


def _canonical(date: Any) -> Any:
    try:
        return read_value("valuation_date", date, Dialect())
    except InputError:
        return date


def _could_be(field: str, value: Any) -> bool:
    """Whether a cell is a value for the field, and not the next title of a band such as "Product, Market"."""
    if field == "side":
        return side_word(value) in SIDES
    if FIELDS[field].form not in (Form.CHOICE, Form.FLAG) and (not isinstance(value, str) or re.search("[0-9]", value)):
        return True
    try:
        read_value(field, value, Dialect())
    except InputError:
        return False
    return True
