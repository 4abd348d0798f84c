"""Assets whose vol depends on time and on their own spot, so as to reprice a surface of quotes."""

import math
from collections.abc import Sequence
from functools import lru_cache, partial
from typing import Annotated, Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, PlainValidator, model_validator

from gpupricer.arrays import HostArray
from gpupricer.curve import Curve, accumulated, accumulated_each
from gpupricer.field_types import Form
from gpupricer.models.base import Model, asset_rates, per_asset, to_table
from gpupricer.models.correlation import Correlation
from gpupricer.models.market import Market, market_of
from gpupricer.spec import Spec
from gpupricer.surface import Surface

# Strikes that all lie this many times above or below the spot are more likely shares of it, or another asset's.
_FARTHEST = 2.0
# Where total variance at the money does not rise, it is taken to by this share of the expiry's own rate.
_LEAST_RISE = 0.01

_to_surface = partial(to_table, Surface)


class SurfaceTerms(Spec):
    """The field of every model that is fitted to implied vols."""

    vol: Annotated[Surface | Sequence[Surface], PlainValidator(per_asset(_to_surface)), Form.TERM] = Field(
        description="a surface of implied vols, for all assets or one each"
    )

    @model_validator(mode="after")
    def _check_strikes(self) -> Self:
        market = LocalVolMarket(self)
        for spot, surface in zip(market.each("spot"), market.each("vol"), strict=True):
            lowest, highest = surface.strikes[0], surface.strikes[-1]
            if not lowest / _FARTHEST <= spot <= highest * _FARTHEST:
                raise ValueError(
                    f"vol has strikes from {lowest:g} to {highest:g}, far from the spot of {spot:g}: "
                    "give them as prices, and give each asset a surface of its own"
                )
        return self


class LocalVol(SurfaceTerms, Model):
    """Dupire's model, fitted to each asset's implied vols. Those are what `BlackScholes` would need, dividends and all.

    The quotes stay as they are when the spot moves. Vega is per unit of a parallel shift in them.
    """

    _name = "local_vol"

    correlation: Correlation = None


class Row(NamedTuple):
    """The quotes of one expiry."""

    time: float
    # Its place in the surface, and the columns that are not gaps.
    number: int
    columns: Any
    # The log of each strike over the forward, which leaves cash dividends out.
    moneyness: HostArray
    vols: HostArray

    @property
    def total_vol(self) -> float:
        """At the money."""
        return float(np.interp(0.0, self.moneyness, self.vols)) * math.sqrt(self.time)

    @property
    def vega_shares(self) -> HostArray:
        """About each quote's vega, over that at the money."""
        return np.asarray(np.exp(-0.5 * (self.moneyness / self.vols) ** 2 / self.time))


class Quoted(NamedTuple):
    """All that one asset's local vol is fitted to."""

    vol: Surface
    spot: float
    rate: float | Curve
    dividend: float | Curve
    cash_dividends: Curve | None

    def forward(self, times: ArrayLike) -> HostArray:
        return np.asarray(self.spot * np.exp(accumulated(self.rate, times) - accumulated(self.dividend, times)))


@lru_cache(maxsize=256)
def rows_of(quoted: Quoted) -> list[Row]:
    surface, rows = quoted.vol, []
    each = zip(surface.times, quoted.forward(surface.times), np.array(surface.vols, np.float64), strict=True)
    for number, (time, forward, vols) in enumerate(each):
        if (columns := np.flatnonzero(~np.isnan(vols))).size:
            rows.append(Row(time, number, columns, np.log(np.take(surface.strikes, columns) / forward), vols[columns]))
    return rows


@lru_cache(maxsize=256)
def _at_the_money(quoted: Quoted) -> Curve:
    times, variances = [0.0], [0.0]
    for row in rows_of(quoted):
        least_rise = _LEAST_RISE * row.total_vol**2 * (1 - times[-1] / row.time)
        variances.append(max(row.total_vol**2, variances[-1] + least_rise))
        times.append(row.time)
    return Curve(times[1:], np.sqrt(np.divide(variances[1:], times[1:])))


@market_of.register(LocalVol)
class LocalVolMarket(Market[Any]):
    has_random_vol = True
    # Quotes that stand still while the spot moves far would soon hold arbitrage.
    largest_spot_bump = 0.01
    # The market before any bump, from whose fit this one's starts.
    origin: "LocalVolMarket | None" = None

    def quoted(self, asset: int) -> Quoted:
        vol, spot, dividend, cash = (self.each(name)[asset] for name in ("vol", "spot", "dividend", "cash_dividends"))
        return Quoted(vol, spot, asset_rates(self.model)[asset], dividend, cash)

    def variance(self, times: ArrayLike) -> HostArray:
        """Taken to be the implied variance at the money, which needs no fit."""
        return accumulated_each([_at_the_money(self.quoted(asset)) for asset in range(self.assets)], times, power=2)

    def pillars(self, maturity: float) -> HostArray:
        expiries = [row.time for asset in range(self.assets) for row in rows_of(self.quoted(asset))[:-1]]
        return np.union1d(super().pillars(maturity), [time for time in expiries if time < maturity])

    def bumped(self, **changes: Any) -> Self:
        moved = super().bumped(**changes)
        moved.origin = self.origin or self
        return moved

    def of_asset(self, asset: int) -> Self:
        alone = super().of_asset(asset)
        alone.origin = self.origin and self.origin.of_asset(asset)
        return alone

    def with_vol_shift(self, asset: int, size: float) -> Self:
        surface = self.each("vol")[asset]
        vols = tuple(tuple(vol and vol + size for vol in row) for row in surface.vols)
        return self.with_entry("vol", asset, surface.model_copy(update={"vols": vols}))

    def lowest_vol(self, asset: int) -> float:
        return min(float(row.vols.min()) for row in rows_of(self.quoted(asset)))
