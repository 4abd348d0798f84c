"""What a user's own cell, which can hold anything, becomes in the results."""

import json
import math
import re
from typing import Any

# What a spreadsheet takes for the start of a formula.
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n")
# A signed number, however its digits are grouped. It names no cell and calls no function.
_SIGNED_NUMBER = re.compile(r" *[+-][$€£¥]?[.,]?[0-9][0-9.,' \xa0\u202f]*(?:[eE][+-]?[0-9]+)?%? *")
# Not 007, +44 or 12E5, which are more often codes than numbers.
_PLAIN_NUMBER = re.compile(r"-?(?:0|[1-9][0-9]{0,14})(\.[0-9]{1,25})?([eE][+-][0-9]{1,2})?")
_encode = json.JSONEncoder(allow_nan=False, default=str).encode


def looks_like_formula(text: str) -> bool:
    return text.lstrip(" ").startswith(_FORMULA_STARTS) and not _SIGNED_NUMBER.fullmatch(text)


def as_number(value: Any) -> Any:
    """A CSV book's cells are all text, so one that is plainly a number becomes one. Any other is left as it is."""
    if isinstance(value, str) and (number := _PLAIN_NUMBER.fullmatch(value)):
        return float(value) if any(number.groups()) else int(value)
    return value


def as_text(value: Any) -> str:
    """A list of numbers is written as in a book, unless it would start with a minus and be taken for a formula."""
    if not isinstance(value, list | tuple | dict):
        return str(value)
    is_numbers = not isinstance(value, dict) and all(isinstance(part, float | int) for part in value)
    return "|".join(map(repr, value)) if is_numbers and not (value and value[0] < 0) else as_json(value)


def as_json(value: Any) -> str:
    """What JSON lacks, such as a date or NaN, is written as text."""
    try:
        return _encode(value)
    except (RecursionError, TypeError, ValueError):
        return _as_json_without_recursion(value)


def _as_json_without_recursion(value: Any) -> str:
    pieces = []
    # What is left to write, last first: each a value, or None and the punctuation to write in its place.
    pending: list[tuple[Any, str]] = [(value, "")]
    while pending:
        item, punctuation = pending.pop()
        if punctuation:
            pieces.append(punctuation)
        elif isinstance(item, list | tuple | dict):
            is_mapping = isinstance(item, dict)
            pieces.append("{" if is_mapping else "[")
            pending.append((None, "}" if is_mapping else "]"))
            for place, key in reversed(list(enumerate(item))):
                pending.append((item[key] if is_mapping else key, ""))
                if lead := (", " if place else "") + (f"{_encode(str(key))}: " if is_mapping else ""):
                    pending.append((None, lead))
        else:
            pieces.append(_encode(str(item) if isinstance(item, float) and not math.isfinite(item) else item))
    return "".join(pieces)
