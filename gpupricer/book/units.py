"""Warnings for values that are valid, but more likely written in the wrong unit."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

from gpupricer.book.rows import ABSENT, Rows
from gpupricer.book.vocabulary import FIELDS, Fields
from gpupricer.curve import Curve
from gpupricer.dates.values import Dated
from gpupricer.field_types import SAME_TIME, Form, WithUnit, is_list
from gpupricer.surface import Surface

# The largest sizes that pass without a word. Few markets go past them, and most numbers in the wrong unit do.
USUAL_LIMITS = {"rate": 0.25, "dividend": 0.25, "vol": 2.0, "maturity": 30.0}
USUAL_LIMITS |= {"funding_spread": 0.25, "asset_rate": 0.25, "fx_vol": 1.0}
# A payment follows its fixing by no more than this, in years.
_LONGEST_LAG = 15 / 365
_CURVES = tuple(name for name, field in FIELDS.items() if field.form is Form.TERM)
_SCHEDULES = tuple(name for name, field in FIELDS.items() if field.form is Form.SCHEDULE)


def unusual_rows(rows: Rows) -> set[int]:
    """The positions of those that may have `unit_warnings`. Lone numbers of a usual size have none."""
    unusual: set[int] = set()
    for name in rows.fields.keys() & {*USUAL_LIMITS, *_CURVES, *_SCHEDULES}:
        cells, limit = rows.fields[name], USUAL_LIMITS.get(name, math.inf)
        if not set(map(type, cells)) <= {float, int} or max(map(abs, cells), default=0) > limit:
            unusual.update(at for at, cell in enumerate(cells) if not _is_usual(cell, limit))
    return unusual


def _is_usual(cell: Any, limit: float) -> bool:
    return abs(cell) <= limit if type(cell) in (float, int) else cell is ABSENT or isinstance(cell, WithUnit)


def unit_warnings(fields: Fields) -> list[str]:
    """For the fields of a valid trade. A number written with its unit draws no warning."""
    found = []
    for name, limit in USUAL_LIMITS.items():
        value = fields.get(name, 0.0)
        if type(value) is float and abs(value) <= limit:
            continue
        large = next((n for n in _numbers(value, "values") if abs(n) > limit and not isinstance(n, WithUnit)), None)
        if large is not None:
            found.append(_too_large(name, large))
    for name in _CURVES:
        if type(value := fields.get(name, 0.0)) is not float:
            first = next(_numbers(value, "times"), 0.0)
            if first > USUAL_LIMITS["maturity"] and not isinstance(first, WithUnit):
                found.append(f"{name} starts {first:g} years from now: write days as 90D, and dates as YYYY-MM-DD")
    for name in _SCHEDULES:
        if type(value := fields.get(name)) is list and len(value) == 1 and isinstance(value[0], WithUnit):
            found.append(f"{name} is one date, {value[0]:.4g} years from now: for a date every so often, give a count")
    if (
        fields.get("product") == "autocallable"
        and type(dates := fields["call_times"]) is list
        and isinstance(fields.get("maturity"), float | int)
        and _is_paid_later(dates, fields.get("maturity"))
    ):
        found.append(
            "maturity is a few days after the last of call_times, and is a call date too, with a coupon of its own: "
            "if it is only the day of payment, give the last call date as the maturity, and a payment_lag"
        )
    return found


def _is_paid_later(dates: list[Any], maturity: Any) -> bool:
    *_, earlier, last = 0.0, 0.0, *dates
    return bool(SAME_TIME < maturity - last <= min(_LONGEST_LAG, (last - earlier) / 3))


def _too_large(name: str, value: float) -> str:
    if name == "maturity":
        return f"maturity = {value:g} is taken as years: write {value:g}D if it is days, or {value:g}Y to confirm it"
    return (
        f"{name} = {value:g} is taken as {100 * value:g}%: "
        f"write {value:g}% if it is a percentage, or {100 * value:g}% to confirm it"
    )


def _numbers(value: Any, part: str) -> Iterator[float]:
    """The times or the values of a number, a curve or a list of them. A flat number has no times."""
    if isinstance(value, Dated):
        return
    if isinstance(value, Surface) or (isinstance(value, Mapping) and "strikes" in value):
        yield from _numbers(dict(value)["vols" if part == "values" else part], "values")
    elif isinstance(value, Curve | Mapping):
        numbers = getattr(value, part) if isinstance(value, Curve) else value[part]
        yield from _numbers(numbers, "values")
    elif is_list(value):
        for each in value:
            yield from _numbers(each, part)
    elif part == "values" and isinstance(value, float | int):
        yield value
