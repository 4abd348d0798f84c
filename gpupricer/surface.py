"""Implied vols by expiry and strike."""

import datetime
import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Annotated, Any, Self

from numpy.typing import ArrayLike
from pydantic import Field, PlainValidator, model_validator

from gpupricer.errors import shown
from gpupricer.field_types import MAX_VOL, MAX_YEARS, Form, is_list, to_number, to_numbers, to_times
from gpupricer.spec import Spec

# Past these a fit would take minutes.
_MOST_TIMES, _MOST_STRIKES, _MOST_IN_ROW, _MOST_QUOTES = 200, 2000, 200, 5000
_LEAST_VOL = 0.001


def _to_strikes(values: Any) -> tuple[float, ...]:
    strikes = to_numbers(values, _MOST_STRIKES)
    for lower, higher in pairwise((0.0, *strikes)):
        if higher <= lower:
            raise ValueError(f"has {higher:g} after {lower:g}, but strikes must be positive and rise")
    return strikes


def _to_rows(values: Any) -> tuple[tuple[Any, ...], ...]:
    """The quotes themselves are checked later, when each has a time and a strike to be named by."""
    rows = values.to_numpy() if hasattr(values, "columns") else values
    if not (is_list(rows) and all(map(is_list, rows))):
        raise ValueError("is not a list of rows")
    if len(rows) > _MOST_TIMES or max(map(len, rows), default=0) > _MOST_STRIKES:
        raise ValueError(f"has over {_MOST_TIMES} rows or {_MOST_STRIKES:,} columns")
    return tuple(tuple(map(_number_or_gap, row)) for row in rows)


def _number_or_gap(value: Any) -> Any:
    try:
        return to_number(value)
    except ValueError:
        return None if value is None or (hasattr(value, "is_integer") and math.isnan(value)) else shown(value)


class Surface(Spec):
    """Implied vols of Europeans, with a row for each time and a column for each strike. A gap is None or NaN."""

    times: Annotated[Sequence[float], PlainValidator(to_times), Form.TIME] = Field(
        description="rising expiries in years"
    )
    strikes: Annotated[Sequence[float], PlainValidator(_to_strikes), Form.NUMBERS] = Field(
        description="rising strike prices"
    )
    vols: Annotated[Sequence[Sequence[float | None]], PlainValidator(_to_rows), Form.MATRIX] = Field(
        description="a row of vols for each time, with one for each strike, or null"
    )

    def __init__(self, times: ArrayLike, strikes: ArrayLike, vols: Any) -> None:
        super().__init__(times=times, strikes=strikes, vols=vols)

    __init__.__pydantic_base_init__ = True  # type: ignore[attr-defined]

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len(self.vols) != len(self.times):
            raise ValueError(f"vols has {len(self.vols)} rows for {len(self.times)} times: give a row for each time")
        if self.times and not 0 < self.times[0] <= self.times[-1] <= MAX_YEARS:
            raise ValueError(f"times must lie after today and within {MAX_YEARS:g} years: give them in years")
        counts = [_checked_count(time, self.strikes, row) for time, row in zip(self.times, self.vols, strict=True)]
        if not 0 < sum(counts) <= _MOST_QUOTES or max(counts) > _MOST_IN_ROW:
            raise ValueError(
                f"vols has {sum(counts):,} quotes: give 1 to {_MOST_QUOTES:,}, with at most {_MOST_IN_ROW} for a time"
            )
        return self

    @classmethod
    def read(cls, path: Any, *, valuation_date: datetime.date | str | None = None, **options: Any) -> "Surface":
        """From a file or a DataFrame: a grid, or a list of quotes. Expiries that are dates need a valuation date.

        `spot` turns shares of the spot into strikes, and `underlying` chooses among several. The other `options` are
        those of a book: `decimal`, `date_order`, `encoding`, `sheet`, `rename` and `keep`.
        """
        from gpupricer.book.surfaces import read_surface

        return read_surface(path, options | {"valuation_date": valuation_date})

    def __repr__(self) -> str:
        quotes = [vol for row in self.vols for vol in row if vol is not None and vol == vol]
        axes = {"times": self.times, "strikes": self.strikes, "vols": sorted(quotes)}
        spans = (f"{len(each)} {name} from {_brief(each[0])} to {_brief(each[-1])}" for name, each in axes.items())
        return f"Surface({', '.join(spans)})"

    __str__ = __repr__


def _brief(value: object) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)


def _checked_count(time: float, strikes: Sequence[float], row: Sequence[Any]) -> int:
    if len(row) != len(strikes):
        raise ValueError(
            f"vols has {len(row)} entries at time {time:g} for {len(strikes)} strikes: give one for each, or null"
        )
    for strike, vol in zip(strikes, row, strict=True):
        if vol is not None and not (type(vol) is float and _LEAST_VOL <= vol <= MAX_VOL):
            raise ValueError(
                f"the quote at time {time:g} and strike {strike:g} is {vol}: give a decimal from {_LEAST_VOL:g} to "
                f"{MAX_VOL:g} (0.2 is 20%), or leave a gap"
            )
    return len(row) - row.count(None)
