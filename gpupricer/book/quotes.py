"""Trades that give a market price in place of a vol, or of any other field."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from gpupricer.book.vocabulary import Fields, SharedSpecs, build_trade, classes_of, field_name, gives_quote, solves
from gpupricer.errors import InputError, nearest, shown
from gpupricer.field_types import Form, is_list, to_number
from gpupricer.implied import USUAL_VOL, Implied, implied_vols
from gpupricer.methods.base import Trade
from gpupricer.pricing import RunOptions
from gpupricer.seasoning.past import Closes
from gpupricer.solving import Solved, Unknown, solutions
from gpupricer.spec import Spec, form_of

# Where a search starts for a field that the trade does not give, if not from its default.
_STARTS = {"coupon": 0.01, "coupon_level": 0.7, "protection": 0.7, "participation": 1.0, "cap": 1.5}
_STARTS |= {"vol": USUAL_VOL, "correlation": 0.5, "rate": 0.03}
# A barrier's search starts this share of the spot away from it.
_BARRIER_GAP = 0.2


def split_quote(
    fields: Fields, shared: SharedSpecs | None = None, closes: Closes | None = None
) -> tuple[Trade, object]:
    """The trade and its quote or its `Unknown`, if it has one. A first guess then stands in for what is to be found."""
    if solves(fields):
        if "quote" not in fields:
            raise InputError("quote is missing: give the price that solve_for is to reach")
        rest = {name: value for name, value in fields.items() if name not in ("quote", "solve_for")}
        name = field_name(fields["solve_for"])
        unknown = unknown_in(
            rest, classes_of(rest), name, fields["quote"], lambda at: build_trade(rest | at, None, closes)
        )
        return unknown.trade_at(unknown.start), unknown
    if not gives_quote(fields):
        return build_trade(fields, shared, closes), None
    if "vol" in fields:
        raise InputError("quote and vol are both given: remove one, name it in --keep (keep=), or give solve_for")
    rest = {name: value for name, value in fields.items() if name != "quote"}
    return build_trade(rest | {"vol": USUAL_VOL}, shared, closes), fields["quote"]


def unknown_in(
    fields: Fields,
    classes: Sequence[type[Spec]],
    name: Any,
    quote: Any,
    trade_with: Callable[[dict[str, float]], Trade],
) -> Unknown:
    """`classes` are the product's and the model's."""
    known = {
        field: info
        for kind in reversed(classes)
        for field, info in kind.model_fields.items()
        if info.annotation is float or form_of(kind, field) in (Form.NUMBER, Form.NUMBERS, Form.TERM, Form.MATRIX)
    }
    if not isinstance(name, str) or name not in known:
        mend = f"did you mean {guess}?" if (guess := nearest(str(name), known)) else f"give one of {', '.join(known)}"
        raise InputError(f"solve_for = {shown(name)} is not a number of this trade: {mend}")
    try:
        price = to_number(quote)
    except ValueError as error:
        raise InputError(f"quote = {shown(quote)} {error}: give the trade's market price") from None
    default = known[name].default if isinstance(known[name].default, float) else 1.0
    start = fields[name] if fields.get(name) is not None else _STARTS.get(name) or _near_spot(name, fields) or default
    if not isinstance(start, float | int):
        raise InputError(f"solve_for finds one number, and {name} = {shown(start)} is not one: give a number, or none")
    return Unknown(name, price, float(start), lambda value: trade_with({name: value}))


def _near_spot(name: str, fields: Fields) -> Any:
    spot = fields.get("strike" if name == "spot" else "spot")
    spot = next(iter(spot), None) if spot is not None and is_list(spot) else spot
    side = {"down": -1, "up": 1}.get(str(fields.get("barrier_type")).partition("_")[0], 0) if name == "barrier" else 0
    return (
        spot * (1 + side * _BARRIER_GAP)
        if name in ("strike", "barrier", "spot") and isinstance(spot, float | int)
        else None
    )


def at_quotes(
    trades: Mapping[int, Trade], quotes: Mapping[int, object], run: RunOptions
) -> Iterator[tuple[int, Solved | Implied | str]]:
    """For the position of each quote that `split_quote` gave, what was found or why nothing was."""
    unknowns = {at: quote for at, quote in quotes.items() if isinstance(quote, Unknown)}
    yield from zip(unknowns, solutions([*unknowns.values()], run), strict=True)
    rest = [at for at in quotes if at not in unknowns]
    yield from zip(rest, implied_vols([trades[at] for at in rest], [quotes[at] for at in rest], run), strict=True)
