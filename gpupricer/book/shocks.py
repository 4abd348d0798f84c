"""Shocks to a market: a spot's is relative, and a vol's or a rate's is added."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpupricer.book.reading.cells import Dialect, read_value
from gpupricer.book.rows import Row, names_in
from gpupricer.curve import shifted
from gpupricer.errors import InputError
from gpupricer.methods.base import Trade
from gpupricer.models import Model, market_of
from gpupricer.products import Payment, check_assets, settle
from gpupricer.spec import WithUnit, is_list, nearest, shown, to_number

MAX_SCENARIOS = 100_000
# A bare number past these is more likely a level, or a percentage without its sign.
_LARGEST = {"spot": 2.0, "vol": 1.0, "rate": 0.25}


class Move(NamedTuple):
    """Of one asset."""

    spot: float = 0.0
    vol: float = 0.0
    rate: float = 0.0


class Target(NamedTuple):
    """What a shock is to. With no underlying, it is to all of them."""

    underlying: str | None
    field: str

    def __str__(self) -> str:
        return self.field if self.underlying is None else f"{self.underlying}.{self.field}"


Shocks = Mapping[Target, float]


def target_of(name: object) -> Target | None:
    underlying, dot, field = (part.strip() for part in str(name).rpartition("."))
    return Target(underlying if dot else None, field.lower()) if field.lower() in Move._fields else None


def to_target(name: object) -> Target:
    if target := target_of(name):
        return target
    raise InputError(f"{shown(name)} cannot be shocked: give spot, vol or rate, or one underlying's, as in ACME.spot")


def read_shock(target: Target, cell: Any, dialect: Dialect) -> float:
    try:
        # A rate may be written in all the ways that a shock may: 0.01, 1% or 100bp.
        size = to_number(read := read_value("rate", cell, dialect))
    except ValueError as error:
        mend = str(error).partition(": ")[2] if "--decimal" in str(error) else "give one such as -0.1 or -10%"
        raise InputError(f"the shock {target} = {shown(cell)} is not plainly a number: {mend}") from None
    if abs(size) > _LARGEST[target.field] and not isinstance(read, WithUnit):
        raise InputError(
            f"the shock {target} = {size:g} would be {100 * size:g}%: give a change and not a level, "
            f"and write {size:g}% if it is a percentage, or {100 * size:g}% to confirm it"
        )
    if target.field == "spot" and size <= -1:
        raise InputError(f"the shock {target} = {shown(cell)} leaves no spot: give one above -100%")
    return size + 0.0


def read_ladder(shocks: Any, dialect: Dialect) -> dict[Target, list[float]]:
    """Each field has a list, a single shock, or text: `-20%:20%:9` (first, last, count) or `-0.05,0,0.05`."""
    if not isinstance(shocks, Mapping):
        raise InputError(
            f"shocks = {shown(shocks)} does not map fields to shocks: give such as {{'spot': [-0.1, 0.1]}}"
        )
    ladder = {to_target(name): _sizes(to_target(name), given, dialect) for name, given in shocks.items()}
    if len(ladder) < len(shocks):
        raise InputError("shocks names a field twice: give all its shocks at once")
    return ladder


def _sizes(target: Target, given: Any, dialect: Dialect) -> list[float]:
    if isinstance(given, str) and given.count(":") == 2:
        *ends, count = given.split(":")
        if not (count.strip().isdecimal() and len(count) < 9 and 2 <= int(count) <= MAX_SCENARIOS):
            raise InputError(f"the shocks {target} = {shown(given)} must end in a count, from 2 to {MAX_SCENARIOS:,}")
        first, last = (read_shock(target, end, dialect) for end in ends)
        return [round(size, 14) + 0.0 for size in np.linspace(first, last, int(count)).tolist()]
    cells = (
        given.split("|" if "|" in given else ",") if isinstance(given, str) else given if is_list(given) else [given]
    )
    if not 1 <= len(cells) <= MAX_SCENARIOS:
        raise InputError(f"{target} has {len(cells):,} shocks: give from 1 to {MAX_SCENARIOS:,}")
    return [read_shock(target, cell, dialect) for cell in cells]


def check_targets(targets: Iterable[Target], underlyings: Collection[str]) -> None:
    for target in targets:
        if target.underlying is not None and target.underlying not in underlyings:
            guess = nearest(target.underlying, underlyings)
            mend = f"did you mean {shown(guess)}?" if guess else "give it a row in the market, or remove the shock"
            raise InputError(f"the shock {shown(str(target))} is to an underlying that is not known: {mend}")


def assets_of(row: Row, trade: Trade) -> Sequence[str | None]:
    """The name of each, or None for each."""
    names, assets = names_in(row), trade.market.assets
    if names and len(names) != assets:
        raise InputError(f"underlying has {len(names)} entries, and spot has {assets}: name each asset, as in A|B")
    return names or [None] * assets


def move_of(shocks: Shocks, underlying: str | None) -> Move:
    """An underlying's own shock comes on top of one to all."""
    common = Move(*(shocks.get(Target(None, field), 0.0) for field in Move._fields))
    if underlying is None:
        return common
    own = Move(*(shocks.get(Target(underlying, field), 0.0) for field in Move._fields))
    return Move(common.spot + own.spot * (1 + common.spot), common.vol + own.vol, common.rate + own.rate)


def as_it_stands(trade: Trade) -> tuple[Trade, bool]:
    """What is left of a trade today, and whether its spots still matter. No shock undoes a hit."""
    check_assets(trade.product, trade.market.assets)
    left = settle(trade.product, trade.market.spots)
    return (trade, left.follows_spot) if isinstance(left, Payment) else (trade._replace(product=left), True)


def shocked(model: Model, moves: Sequence[Move], moves_spots: bool = True) -> Model:
    """A surface's quotes stay at their strikes when the spot moves, as they do for delta."""
    market = market_of(model)
    if len({move.rate for move in moves}) > 1:
        raise InputError("its underlyings have different shocks to the rate, and it has one rate: shock them alike")
    if moves[0].rate:
        market = market.bumped(rate=shifted(model.rate, moves[0].rate))
    for asset, move in enumerate(moves):
        if move.spot and moves_spots:
            market = market.with_entry("spot", asset, market.each("spot")[asset] * (1 + move.spot))
        if move.vol:
            if (lowest := market.lowest_vol(asset)) + move.vol <= 0:
                raise InputError(f"the shock of {move.vol:g} leaves nothing of a vol of {lowest:g}: give a smaller one")
            market = market.with_vol_shift(asset, move.vol)
    moved: Model = market.model
    return moved.replace()
