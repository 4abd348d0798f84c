"""The quotes of a calibration, by column, and what becomes of each."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpupricer.arrays import HostArray
from gpupricer.errors import InputError

Places = NDArray[np.intp]


class Terms(NamedTuple):
    """Calls, whose sign is 1, and puts."""

    signs: HostArray
    strikes: HostArray
    times: HostArray


@dataclass
class Quotes:
    """Each array has an element for each quote. A number that it lacks is NaN."""

    # Its row in the source, and its expiry as that gives it.
    rows: list[int | None]
    expiries: list[Any]
    signs: HostArray
    strikes: HostArray
    times: HostArray
    kept: dict[str, list[Any]] = field(default_factory=dict)
    is_surface: bool = False

    def __post_init__(self) -> None:
        # A price is the mid, where there are a bid and an ask.
        self.bids, self.asks, self.prices, self.half_spreads = np.full((4, len(self.rows)), np.nan)
        self.vols, self.bid_vols, self.ask_vols, self.fitted_vols = np.full((4, len(self.rows)), np.nan)
        # Why it is left out, or "". Any detail follows a colon.
        self.reasons: NDArray[Any] = np.full(len(self.rows), "", object)

    @property
    def live(self) -> Places:
        """Those that are not left out, by time and then by strike."""
        at = np.flatnonzero(self.reasons == "")
        return at[np.lexsort((self.strikes[at], self.times[at]))]

    @property
    def has_spreads(self) -> bool:
        return bool(np.isfinite(self.bids).any())

    @property
    def is_inside(self) -> NDArray[np.bool_]:
        """Whether the fit is between the bid and the ask."""
        return np.asarray((self.bid_vols <= self.fitted_vols) & (self.fitted_vols <= self.ask_vols))

    def terms(self, at: Places) -> Terms:
        return Terms(self.signs[at], self.strikes[at], self.times[at])

    def by_expiry(self, at: Places) -> Iterator[Places]:
        """`at` is in order of time."""
        return iter(np.split(at, np.flatnonzero(np.diff(self.times[at])) + 1) if at.size else ())

    def leave_out(self, which: Any, reason: str) -> None:
        """By positions or by a mask. A quote keeps its first reason."""
        self.reasons[which] = np.where(self.reasons[which] == "", reason, self.reasons[which])

    def left_out(self) -> str:
        """The count for each reason."""
        counts = Counter(reason.partition(":")[0] for reason in self.reasons if reason)
        return ", ".join(f"{reason} ({count:,})" for reason, count in counts.most_common())

    def check_any_left(self) -> None:
        if not self.live.size:
            detail = next((f". The first is {reason}" for reason in self.reasons if ":" in reason), "")
            is_closed = any(reason == "no bid" for reason in self.reasons)
            mend = 'give bids and asks, or name another price as in --rename "Last=price"' if is_closed else None
            raise InputError(
                f"none of the {len(self.rows):,} quotes can be used. Left out: {self.left_out()}: "
                f"{mend or 'check the quotes, valuation_date and spot'}{detail}"
            )

    def expiry_of(self, at: int) -> str:
        expiry = self.expiries[at]
        return f"{expiry:.4g}" if isinstance(expiry, float | int) else str(expiry)
