"""What is known of the days since a trade began."""

import datetime
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, TypeAlias

import numpy as np

from gpupricer.arrays import HostArray
from gpupricer.dates.calendars import Calendar
from gpupricer.dates.reading import DAYS_IN_YEAR, day_at, day_of
from gpupricer.errors import InputError, shown
from gpupricer.field_types import SAME_TIME
from gpupricer.products import Payment

# For each underlying, its close on each day, or why that cannot be used.
Closes: TypeAlias = Mapping[str, Mapping[datetime.date, float | str]]


def closes_for(closes: Closes, names: Sequence[str], assets: int) -> Closes | str:
    """Those of a trade's assets, in order, or why there are none. Assets with no names take the columns in order."""
    if not names:
        fault = f"the closes have {len(closes)} columns for its {assets} assets, so give underlying"
        return closes if len(closes) == assets else fault
    by_lower_case = {name.lower(): name for name in closes}
    columns = [name if name in closes else by_lower_case.get(name.lower()) for name in names]
    if None in columns:
        return f"the closes have no column for {shown(names[columns.index(None)])}, so add one"
    if len(names) != assets:
        return f"underlying has {len(names)} names for {assets} spots, so give one for each"
    return {name: closes[str(column)] for name, column in zip(names, columns, strict=True)}


@dataclass
class Past:
    """Times are in years from when the trade began, and today is `elapsed`."""

    today: datetime.date
    elapsed: float
    # That of its `strike_date`, if it has one.
    start: float | None
    spots: HostArray
    # Or how to give them.
    closes: Closes | str
    calendar: Calendar | None
    # Filled in by a replay: what to warn of, and the amounts that it cannot tell were fixed.
    warnings: list[str] = field(default_factory=list)
    unconfirmed: list[Payment] = field(default_factory=list)
    # Whether any state that the product gives is that at time 0, and is to be carried on. If not, it is today's.
    continues: ClassVar[bool] = False

    @property
    def is_known(self) -> bool:
        return not isinstance(self.closes, str)

    def day(self, time: float) -> datetime.date:
        return day_at(self.today, time - self.elapsed)

    def gone(self, times: HostArray) -> HostArray:
        """Those that are before today."""
        return times[times < self.elapsed - SAME_TIME]

    def unknown(self, name: str, time: float, mend: str) -> InputError:
        """For a field with a past date that nothing accounts for."""
        held = (
            f"{name} = {self.day(time)} is"
            if name.endswith(("expiry", "date"))
            else f"{name} holds {self.day(time)}, which is"
        )
        closes = f", or {self.closes}" if isinstance(self.closes, str) else ""
        return InputError(f"{held} before valuation_date = {self.today}: {mend}{closes}")

    def spots_at(self, time: float) -> HostArray:
        if (day := self.day(time)) == day_of(self.today):
            return self.spots
        assert not isinstance(self.closes, str)
        found = []
        for name, closes in self.closes.items():
            if isinstance(close := closes.get(day, "is missing: add it"), str):
                is_weekend = day not in closes and not self.calendar and day.weekday() > 4
                mend = ", or give a calendar, which rolls dates off weekends" if is_weekend else ""
                raise InputError(f"in the closes, that of {shown(name)} on {day} {close}{mend}")
            found.append(close)
        return np.array(found)

    def every_close(self, until: float) -> HostArray:
        """The times of the closes from the strike date to just before `until`, for what is watched continuously."""
        assert self.start is not None
        assert not isinstance(self.closes, str)
        times = self.start + np.arange((until - self.start - SAME_TIME) * DAYS_IN_YEAR // 1 + 1) / DAYS_IN_YEAR
        listed = set[Any]().union(*self.closes.values())
        is_traded = self.calendar.is_open if self.calendar else listed.__contains__
        return np.array([time for time in times if time == self.start or is_traded(self.day(time))])
