"""Shocks to a market: a spot's is relative, time's is in days, and any other is added."""

import math
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from statistics import median
from typing import Any, NamedTuple

import numpy as np

from gpupricer.arrays import HostArray
from gpupricer.book.reading.cells import Dialect, read_value
from gpupricer.book.reading.headings import Meaning, meaning_of
from gpupricer.curve import shifted
from gpupricer.errors import InputError, nearest, shown
from gpupricer.field_types import WithUnit, is_list, to_number
from gpupricer.methods.base import Trade
from gpupricer.models import Model, market_of
from gpupricer.pricing import left_today
from gpupricer.products import Payment
from gpupricer.seasoning.ageing import aged

MAX_SCENARIOS = 100_000
INVALID_CORRELATION = "the shock to correlation is too large, as it leaves no valid matrix"
SHOCKED = "spot, vol, rate, dividend, correlation or time"
# A bare number past these is more likely a level, or a percentage without its sign.
_LARGEST = {"spot": 2.0, "vol": 1.0, "rate": 0.25, "dividend": 0.25, "correlation": 2.0, "time": math.inf}
# Past these it may be.
_USUAL = {"spot": 0.5, "vol": 0.5, "rate": 0.05, "dividend": 0.05, "correlation": 1.0, "time": math.inf}
_MOST_DAYS = 36_500
_WITH_UNIT = re.compile(r"(.+?)[ _(\[]*(%|pct|percent|bps?)?[)\]]?", re.IGNORECASE)
_LONGEST_NAME = 200


class Move(NamedTuple):
    """Of one asset."""

    spot: float = 0.0
    vol: float = 0.0
    rate: float = 0.0
    dividend: float = 0.0
    # With each of a trade's assets, or empty where none moves.
    correlation: tuple[float, ...] = ()
    time: float = 0.0


class Target(NamedTuple):
    """What a shock is to. With no underlying, it is to all of them."""

    underlying: str | None
    field: str

    def __str__(self) -> str:
        return self.field if self.underlying is None else f"{self.underlying}.{self.field}"


Shocks = Mapping[Target, float]


def meaning_of_shock(heading: str) -> Meaning | None:
    """As in ACME.spot, ACME Vol (%) or rate_bp. The meaning's field is the whole name, as `to_target` takes it."""
    if heading.strip().lower() in ("time", "time (days)"):
        return Meaning("time")
    ends = (mark.end() for mark in re.finditer(r"[._ :]+", heading[:_LONGEST_NAME]))
    # A dot comes first, since IMP.vol is that underlying's vol, and not the implied one of all.
    name, dot, last = heading.rpartition(".")
    splits = [(name.strip() if dot else None, last), (None, heading)]
    for underlying, rest in [*splits, *((heading[:end].rstrip("._ :"), heading[end:]) for end in ends)]:
        parts = _WITH_UNIT.fullmatch(rest.strip())
        # A field's shortest names are tickers too.
        if parts and len(parts[1]) > 1 and (meaning := meaning_of(parts[1])) and meaning.field in Move._fields:
            unit = meaning.unit or ("" if not parts[2] else "bp" if "b" in parts[2].lower() else "%")
            return Meaning(str(Target(underlying, meaning.field)), unit)
    return None


def to_target(name: object) -> Target:
    underlying, dot, field = (part.strip() for part in str(name).rpartition("."))
    if field.lower() == "time" and dot:
        raise InputError(f"{shown(name)} cannot be shocked, since time passes for all underlyings alike: give time")
    if field.lower() in Move._fields:
        return Target(underlying if dot else None, field.lower())
    raise InputError(f"{shown(name)} cannot be shocked: give {SHOCKED}, or one underlying's, as in ACME.spot")


def read_shock(target: Target, cell: Any, dialect: Dialect, unit: str = "") -> float:
    """A `WithUnit` where it was written with one."""
    try:
        # A rate may be written in all the ways that a shock may: 0.01, 1% or 100bp.
        size = to_number(read := read_value("rate", cell, dialect, unit))
    except ValueError as error:
        mend = str(error).partition(": ")[2] if "--decimal" in str(error) else "give one such as -0.1 or -10%"
        raise InputError(f"the shock {target} = {shown(cell)} is not plainly a number: {mend}") from None
    if abs(size) > _LARGEST[target.field] and not isinstance(read, WithUnit):
        raise InputError(
            f"the shock {target} = {size:g} would be {100 * size:g}%: give a change and not a level, "
            f"and write {size:g}% if it is a percentage, or {100 * size:g}% to confirm it"
        )
    if target.field == "time" and (isinstance(read, WithUnit) or not 0 <= size <= _MOST_DAYS):
        raise InputError(f"the shock time = {shown(cell)} is not a number of days: give one from 0 to {_MOST_DAYS:,}")
    if target.field == "spot" and size <= -1:
        raise InputError(f"the shock {target} = {shown(cell)} leaves no spot: give one above -100%")
    return WithUnit(size + 0.0) if isinstance(read, WithUnit) else size + 0.0


def unit_warning(target: Target, sizes: Sequence[float], is_history: bool = False) -> str | None:
    """For one target's shocks. Those of days gone by are mostly far smaller than a stress's."""
    bare, usual = [size for size in sizes if not isinstance(size, WithUnit)], _USUAL[target.field]
    if not bare or (max(map(abs, bare)) <= usual and not (is_history and median(map(abs, bare)) > usual / 5)):
        return None
    size = max(bare, key=abs)
    is_ratio = target.field == "spot" and all(0.5 < each < 1.5 for each in bare)
    mend = f"give {size - 1:.6g} if it is a ratio" if is_ratio else f"write {size:g}% if it is a percentage"
    return f"the shock {target} = {size:g} is taken as {100 * size:+g}%: {mend}, or write {100 * size:g}% to confirm it"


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
        return [type(last)(round(size, 14) + 0.0) for size in np.linspace(first, last, int(count)).tolist()]
    cells = (
        given.split("|" if "|" in given else ",") if isinstance(given, str) else given if is_list(given) else [given]
    )
    if not 1 <= len(cells) <= MAX_SCENARIOS:
        raise InputError(f"{target} has {len(cells):,} shocks: give from 1 to {MAX_SCENARIOS:,}")
    return [read_shock(target, cell, dialect) for cell in cells]


def _named(target: Target) -> list[str]:
    """A correlation's may be a pair, as in ACME|GLOBEX."""
    if target.underlying is None:
        return []
    names = [name.strip() for name in target.underlying.split("|")]
    return names if target.field == "correlation" and len(set(names)) == len(names) == 2 else [target.underlying]


def check_targets(targets: Iterable[Target], underlyings: Collection[str]) -> None:
    for target in targets:
        for name in (name for name in _named(target) if name not in underlyings):
            guess = nearest(name, underlyings)
            mend = f"did you mean {shown(guess)}?" if guess else "give it a row in the market, or remove the shock"
            raise InputError(f"the shock {shown(str(target))} is to an underlying that is not known: {mend}")


def assets_of(names: Sequence[str], trade: Trade) -> Sequence[str | None]:
    """The name of each, or None for each if the trade names no underlying."""
    assets = trade.market.assets
    if names and len(names) != assets:
        raise InputError(f"underlying has {len(names)} entries, and spot has {assets}: name each asset, as in A|B")
    return names or [None] * assets


def moves_of(shocks: Shocks, names: Sequence[str | None]) -> tuple[Move, ...]:
    """For each of a trade's assets. An underlying's own shock comes on top of one to all."""
    added, moves = correlation_shocks(shocks, names), []
    for name, row in zip(names, added.tolist(), strict=True):
        own, common = (
            {field: shocks.get(Target(whose, field), 0.0) for field in Move._fields} for whose in (name or "", None)
        )
        sums: dict[str, Any] = {field: own[field] + common[field] for field in Move._fields}
        sums |= {
            "spot": common["spot"] + own["spot"] * (1 + common["spot"]),
            "correlation": (*row,) * bool(added.any()),
        }
        moves.append(Move(**sums))
    return tuple(moves)


def correlation_shocks(shocks: Shocks, names: Sequence[str | None]) -> HostArray:
    """What is added to each entry of these assets' matrix. One underlying's shock is to all its pairs."""
    added = np.zeros((len(names), len(names)))
    for target, size in shocks.items() if names[1:] else ():
        if target.field == "correlation":
            is_named = np.isin(np.array(names, object), named := _named(target)).astype(np.intp)
            added += size * (np.add.outer(is_named, is_named) >= len(named))
    return np.asarray(added - np.diag(added.diagonal()))


def as_it_stands(trade: Trade) -> tuple[Trade, tuple[str, ...]]:
    """What is left of a trade today, and the shocks that it still feels. No shock undoes a hit."""
    if isinstance(left := left_today(trade), Payment):
        return trade, ("spot", "rate") if left.follows_spot else ("rate",)
    return trade._replace(product=left), Move._fields


def after_time(trade: Trade, moves: Sequence[Move]) -> Trade:
    """Days pass once the market has moved."""
    return aged(trade, moves[0].time) if moves[0].time else trade


def shocked(model: Model, moves: Sequence[Move], felt: Collection[str]) -> Model:
    """A surface's quotes stay at their strikes when the spot moves, as they do for delta."""
    market = market_of(model)
    if len({move.rate for move in moves}) > 1:
        raise InputError("its underlyings have different shocks to the rate, and it has one rate: shock them alike")
    if moves[0].rate:
        market = market.bumped(rate=shifted(model.rate, moves[0].rate))
    for asset, move in enumerate(moves):
        if move.spot and "spot" in felt:
            market = market.with_entry("spot", asset, market.each("spot")[asset] * (1 + move.spot))
        if move.vol and "vol" in felt:
            if (lowest := market.lowest_vol(asset)) + move.vol <= 0:
                raise InputError(f"the shock of {move.vol:g} leaves nothing of a vol of {lowest:g}: give a smaller one")
            market = market.with_vol_shift(asset, move.vol)
        if move.dividend and "dividend" in felt and not market.is_future:
            market = market.with_entry("dividend", asset, shifted(market.each("dividend")[asset], move.dividend))
    moved: Model = market.model.replace()
    if not (moves[0].correlation and "correlation" in felt):
        return moved
    try:
        return moved.replace(correlation=(market.correlation + [move.correlation for move in moves]).tolist())
    except InputError:
        raise InputError(f"{INVALID_CORRELATION} of its assets") from None
