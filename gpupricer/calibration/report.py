"""What a calibration found: the market, and how each quote and each expiry is fitted."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gpupricer.calibration.carry import Carry
from gpupricer.calibration.quotes import Places, Quotes
from gpupricer.curve import accumulated
from gpupricer.models import Model
from gpupricer.spec import name_of


@dataclass(frozen=True, repr=False, eq=False)
class Calibration:
    """`model` is the fitted market, which `gp.price` takes."""

    model: Model
    warnings: list[str]
    _quotes: Quotes
    _carry: Carry
    _fields: Mapping[str, Any]

    def to_frame(self) -> Any:
        """A row for each quote, with its fitted price, its miss in vol, and why it was left out. Needs pandas."""
        import pandas

        quotes, is_american = self._quotes, self._fields.get("exercise") == "american"
        fitted_vols, (fitted, prices) = quotes.fitted_vols.copy(), np.full((2, len(quotes.rows)), np.nan)
        # A quote that is left out has a fitted vol too, if it lies among the strikes of its expiry's fit.
        is_ours = ~np.isin(quotes.reasons, ["another underlying", "another day", "an adjusted series"])
        for own in fitted_expiries(quotes):
            at = np.flatnonzero(is_ours & (quotes.times == quotes.times[own[0]]) & np.isfinite(quotes.signs))
            fitted_vols[at] = np.interp(quotes.strikes[at], quotes.strikes[own], fitted_vols[own], np.nan, np.nan)
        at = np.flatnonzero(np.isfinite(fitted_vols))
        fitted[at] = self._carry.prices(quotes.terms(at), fitted_vols[at], is_american)
        if quotes.is_surface:
            prices[at] = self._carry.prices(quotes.terms(at), quotes.vols[at], is_american)
        columns = {
            "row": quotes.rows,
            "expiry": quotes.expiries,
            "maturity": quotes.times,
            "type": [{1: "call", -1: "put"}.get(sign) for sign in quotes.signs.tolist()],
            "strike": quotes.strikes,
            "bid": quotes.bids,
            "ask": quotes.asks,
            "price": prices if quotes.is_surface else quotes.prices,
            "fitted_price": fitted,
            "vol": quotes.vols,
            "fitted_vol": fitted_vols,
            "miss": fitted_vols - quotes.vols,
            "left_out": [reason or None for reason in quotes.reasons],
        }
        kept = {f"chain_{name}" if name in columns else name: cells for name, cells in quotes.kept.items()}
        return pandas.DataFrame(columns | kept)

    def __repr__(self) -> str:
        quotes, at = self._quotes, self._quotes.live
        counts = f"used={len(at):,} of {len(quotes.rows):,} quotes, expiries={len(set(quotes.times[at]))}"
        miss = f"rms miss={_rms_miss(quotes, at):.3%}"
        return f"Calibration({name_of(self.model)}, {counts}, {miss}, warnings={len(self.warnings)})"


def parts_of(calibration: Calibration) -> tuple[Quotes, Carry, Mapping[str, Any]]:
    """For what prints, draws or saves it."""
    return calibration._quotes, calibration._carry, calibration._fields  # noqa: SLF001


def fitted_expiries(quotes: Quotes) -> Iterator[Places]:
    """The quotes that each expiry's fit was given, stale ones among them, by strike."""
    at = np.flatnonzero(np.isfinite(quotes.fitted_vols))
    return quotes.by_expiry(at[np.lexsort((quotes.strikes[at], quotes.times[at]))])


def _rms_miss(quotes: Quotes, at: Places) -> float:
    return float(np.sqrt(np.mean((quotes.fitted_vols[at] - quotes.vols[at]) ** 2)))


class ExpiryFit(NamedTuple):
    expiry: str
    forward: float
    # Zero rates to the expiry.
    rate: float
    dividend: float
    # At the forward.
    vol: float
    used: int
    # How many of those the fit is within the spread of, where there are spreads.
    inside: int | None
    rms_miss: float
    worst_miss: float


def fits_by_expiry(calibration: Calibration) -> Iterator[ExpiryFit]:
    quotes, carry, _ = parts_of(calibration)
    for at in quotes.by_expiry(quotes.live):
        time, misses = quotes.times[at[:1]], quotes.fitted_vols[at] - quotes.vols[at]
        [forward], [rate], [dividend] = carry.forwards(time), *(accumulated(term, time) / time for term in carry[1:3])
        vol = float(np.interp(forward, quotes.strikes[at], quotes.fitted_vols[at]))
        inside = int(quotes.is_inside[at].sum()) if quotes.has_spreads else None
        figures = forward, rate, dividend, vol, len(at), inside, _rms_miss(quotes, at), misses[abs(misses).argmax()]
        yield ExpiryFit(quotes.expiry_of(at[0]), *figures)
