"""Whether a column that is no field may yet size or sign a position, which must never be set aside in silence."""

import re
from collections.abc import Collection, Sequence
from functools import lru_cache
from typing import Any

from gpupricer.book.reading.cells import is_absent
from gpupricer.book.reading.headings import meaning_of, words_of
from gpupricer.book.vocabulary import SIDES, SIZES, side_word

# One of these words in a heading suggests the field, unless the heading is a quote's.
_KEYWORDS = {
    "multiplier": "multiplier mult ratio lot point factor",
    "quantity": "qty quantity pos size notional nominal amount shares contracts lots units held long short bought sold",
    "side": "side sign buy sell",
}
_OF_OTHER_THINGS = {"bid", "ask", "last", "tick", "div", "dividend", "coupon", "premium", "name", "date", "rate"}
# A heading for one side of the book, or in thousands or millions.
_NOT_PLAIN = re.compile(r"long|short|bought|sold|000|thousand|million|\b(k|m|mm|mn)\b", re.IGNORECASE)
_NUMBER = re.compile(r"[-+(]?[0-9][0-9,. ]*\)?")


def holds_sides(cells: Sequence[Any]) -> bool:
    filled = [cell for cell in cells[:1000] if not is_absent(cell)]
    return bool(filled) and all(side_word(cell) in SIDES for cell in filled)


@lru_cache(maxsize=1024)
def _suggested_by(heading: str) -> str | None:
    if meaning := meaning_of(heading):
        return meaning.field if meaning.field in SIZES else None
    words = words_of(heading)
    found = (field for field, keywords in _KEYWORDS.items() if words.intersection(keywords.split()))
    return None if words & _OF_OTHER_THINGS else next(found, None)


def sizing_field(heading: str, cells: Sequence[Any]) -> str | None:
    return "side" if holds_sides(cells) else _suggested_by(heading)


def is_signed_units(heading: str) -> bool:
    """Whether a column of quantities can be taken as it stands."""
    return not _NOT_PLAIN.search(heading)


def may_size_or_sign(heading: str, cell: Any, used: Collection[str], has_quantity: bool) -> str | None:
    """The field that a carried cell may have been meant for. `used` are those that kept columns do give."""
    if is_absent(cell) or ((meaning := meaning_of(heading)) and meaning.field in used):
        return None
    if isinstance(cell, str) and SIDES.get(side_word(cell), 1) < 0:
        return "side"
    return _suggested_by(heading) or (None if has_quantity or not _NUMBER.fullmatch(str(cell)) else "quantity")
