"""Turns JSON, or mappings from Python, into a table."""

import json
import re
from collections.abc import Iterable, Mapping, Sequence
from itertools import repeat
from typing import Any

from gpupricer.book.reading.decoding import check_rows
from gpupricer.book.reading.tables import Table, Unusable
from gpupricer.book.vocabulary import field_name
from gpupricer.errors import InputError, shown

# Columns cost memory for every row, and no book has this many distinct fields.
_MOST_NAMES = 1000


def is_json(text: str) -> bool:
    """A title such as "[Desk A]" starts with a bracket too, so this looks at what follows it."""
    return bool(re.match(r'\s*(//|/\*|```json|\{\s*["\'}]|\[\s*([\[\]{"0-9]|null|$))', text))


def _keeping_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for key, value in pairs:
        found[key] = Unusable(f"{shown(key)} is given twice: give it once") if key in found else value
    return found


def from_json(text: str) -> Table:
    """A list of objects. One object, one to a line, or a list wrapped in an object of one key will also do."""
    decoder, documents, space = json.JSONDecoder(object_pairs_hook=_keeping_repeats), [], re.compile(r"\s*")
    position = 0
    try:
        while (position := space.match(text, position).end()) < len(text):  # type: ignore[union-attr]
            document, position = decoder.raw_decode(text, position)
            documents.append(document)
    except (ValueError, RecursionError) as error:
        raise InputError(f"the book is not valid JSON ({str(error)[:200]}): give a list of objects") from None
    first = documents[0]
    if len(documents) == 1 and isinstance(first, dict) and len(first) == 1:
        [inner] = first.values()
        first = inner if isinstance(inner, list) and all(isinstance(item, dict) for item in inner) else first
    return from_mappings(first if len(documents) == 1 and isinstance(first, list) else documents)


def from_mappings(records: Iterable[Any]) -> Table:
    rows: list[dict[str, Any]] = []
    names: dict[Any, str] = {}
    # The first spelling of each name, which stands for the others.
    spellings: dict[str, str] = {}
    # The keys of the last record that needed no renaming. Most books repeat them in every record.
    plain: Any = None
    headings: dict[str, Any] = {}
    for record in records:
        check_rows(len(rows) + 1)
        if type(record) is dict and record.keys() == plain:
            rows.append(record.copy())
            continue
        if not isinstance(record, Mapping):
            record = {"product": Unusable(f"{shown(record)} is not a trade: give an object of fields")}
        for key in record.keys() - names.keys():
            names[key] = spellings.setdefault(field_name(key), str(key).strip())
        if len(names) > _MOST_NAMES:
            raise InputError(
                f"the book has over {_MOST_NAMES:,} different keys: give a list of objects of trade fields"
            )
        rows.append(_keeping_repeats([(names[key], value) for key, value in record.items()]))
        headings |= rows[-1]
        plain = rows[-1].keys() if list(rows[-1]) == list(record) else None
    columns: list[Sequence[Any]] = [list(map(dict.get, rows, repeat(name))) for name in headings]
    return Table(list(headings), columns, range(1, len(rows) + 1), has_header=False)
