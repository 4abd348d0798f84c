"""Trades that give a market price in place of a vol."""

from collections.abc import Sequence

from gpupricer.book.vocabulary import Fields, SharedSpecs, build_trade, gives_quote
from gpupricer.errors import InputError
from gpupricer.implied import USUAL_VOL, VOL_TOLERANCE, Implied, at_vol, implied_vols
from gpupricer.methods.base import Trade
from gpupricer.pricing import RunOptions
from gpupricer.result import Result, amended


def split_quote(fields: Fields, shared: SharedSpecs | None = None) -> tuple[Trade, object]:
    """The trade and its quote, if it has one. Its vol then stands in for the one to be found."""
    if not gives_quote(fields):
        return build_trade(fields, shared), None
    if "vol" in fields:
        raise InputError("quote and vol are both given: remove one, or name it in --keep (keep=)")
    rest = {name: value for name, value in fields.items() if name != "quote"}
    return build_trade(rest | {"vol": USUAL_VOL}, shared), fields["quote"]


def with_vols(trades: Sequence[Trade], quotes: Sequence[object], run: RunOptions) -> list[tuple[Trade, Implied] | str]:
    """Each trade at the vol that its quote implies, or why there is none."""
    each = zip(trades, implied_vols(trades, quotes, run), strict=True)
    return [found if isinstance(found, str) else (at_vol(trade, found.vol), found) for trade, found in each]


def with_implied(result: Result, implied: Implied) -> Result:
    warning = f"implied_vol may be off by about {implied.error:.1g}, since the price hardly moves with the vol"
    warnings = result.warnings if implied.error <= VOL_TOLERANCE else [*result.warnings, warning]
    return result if result.error else amended(result, implied_vol=implied.vol, warnings=warnings)
