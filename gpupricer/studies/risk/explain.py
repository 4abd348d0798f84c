"""Why a book's value has changed since an earlier market, found by moving one kind of input after another."""

import datetime
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from gpupricer.book.market import MarketTable
from gpupricer.book.reading.options import ReadOptions
from gpupricer.book.reading.tables import Unusable
from gpupricer.book.rows import ABSENT, Rows
from gpupricer.book.valuation import price_rows
from gpupricer.book.vocabulary import Fields
from gpupricer.curve import Curve
from gpupricer.dates.reading import DAYS_IN_YEAR, day_of
from gpupricer.dates.values import Dated
from gpupricer.errors import InputError, listed
from gpupricer.estimate import Estimate
from gpupricer.field_types import SAME_TIME
from gpupricer.methods.base import Trade
from gpupricer.methods.figures import Wanted
from gpupricer.pricing import RunOptions
from gpupricer.products import Autocallable, Note, Share, event_dates
from gpupricer.products.autocallable import as_note
from gpupricer.progress import Report, stage
from gpupricer.result import price_of
from gpupricer.seasoning.timing import to_come
from gpupricer.studies.risk.positions import Position, Positions
from gpupricer.studies.risk.prediction import of_fields, of_spots, of_time
from gpupricer.studies.risk.report import Record
from gpupricer.surface import Surface

# The fields that each step moves. The last takes all that is left.
STEPS = {
    "time": ("valuation_date",),
    "spot": ("spot",),
    "vol": ("vol", "v0", "theta"),
    "rate": ("rate", "asset_rate"),
    "dividend": ("dividend", "cash_dividends"),
    "correlation": ("correlation",),
    "other": (),
}
# These only hold the reasons why rows fail.
_NO_INPUTS = ("since", "position", "market")


def read_earlier(since: Any, today: MarketTable | None, options: ReadOptions) -> list[tuple[MarketTable, Fields]]:
    """Any earlier market, with the override that puts a book on its day."""
    if since is None:
        return []
    if today is None:
        raise InputError("since is an earlier market, and there is none for today: give --market (market=) too")
    earlier = MarketTable(since, options, "earlier market")
    dates = {row.fields.get("valuation_date") for row in earlier.rows.values()} - {None}
    if len(dates) > 1 or not all(isinstance(date, datetime.date) for date in dates):
        raise InputError("the earlier market does not have one valuation_date: give each of its rows the same, or none")
    return [(earlier, {"valuation_date": dates.pop()} if dates else {})]


def explained(today: Positions, earlier: Rows, run: RunOptions, report: Report) -> tuple[dict[str, Any], list[str]]:
    """The report's figures, and warnings. Every valuation is on the paths of `today`, so a change has little noise."""
    held, rows, units = _by_row(today), today.rows, today.holdings.units
    dates = earlier.column("valuation_date"), rows.column("valuation_date")
    years = {at: _years_between(dates[0][at], dates[1][at]) for at in held}
    # A maturity in years is the same on both days.
    ages = {at: years[at] * _is_dated(rows.fields_at(at)) for at in held}
    failed = Unusable("it has no value today")
    earlier = earlier.with_fields(since=[ABSENT if at in held else failed for at in range(len(rows))])
    moves = _moves(earlier, rows, [*held])

    has_curves = any(isinstance(own, Curve | Surface) for each in held.values() for own in _terms(each.trade))
    needs_more = bool(moves.keys() - {"time", "spot", "other"} or ("time" in moves and has_curves))
    wanted = Wanted(True, needs_more, run.wanted.cross_gammas) if run.wanted.greeks else Wanted()
    # What trades are credited with of a net derivative is right only if they all move alike.
    is_net = len({ages[at] for at in held if held[at].trade.shared}) < 2
    before, errors = _valued(earlier, today, run._replace(wanted=wanted, progress=stage(report, 0, 1 / 2)), not is_net)
    warnings = list(_warnings(today, before, errors, years, ages, run))
    cash = math.fsum(units[at] * _received(held[at].trade, years[at]) for at in before) + 0.0

    steps, reached = [], before
    for number, name in enumerate(STEPS):
        start = reached
        if name == "other":
            reached = held
        elif [name] == [*moves][-1:]:
            reached = {at: held[at] for at in before}
        elif name in moves:
            own = stage(report, (1 + number / len(STEPS)) / 2, 1 / len(STEPS) / 2)
            earlier = _moved(earlier, rows, moves[name])
            found, errors = _valued(earlier, today, run._replace(wanted=Wanted(), progress=own))
            reached = {at: found.get(at, start[at]) for at in before}
            if lost := [at for at in before if at not in found]:
                warnings.append(
                    f"the explain puts the {name} step of {_ids(today, lost)} in a later one: {errors[lost[0]]}"
                )
        change, forecast = _change(start, reached, units), None
        if run.wanted.greeks and name != "other":
            terms = [(units[at], _predicted(name, old, reached[at], held[at], ages[at])) for at, old in before.items()]
            is_known = all(term is not None for _, term in terms)
            forecast = math.fsum(quantity * (term or 0.0) for quantity, term in terms) + 0.0 if is_known else None
        amount = change.value + (cash if name == "time" else 0.0)
        steps.append(Record(name=name, change=amount, stderr=change.stderr, predicted=forecast))
    figures = {"previous_value": _change({}, before, units).value, "cash_paid": cash, "explain": steps}
    return figures, warnings


def _predicted(step: str, old: Position, stepped: Position, new: Position, years: float) -> float | None:
    assert old.result
    if step == "time":
        return of_time(old.result, old.trade.market, stepped.trade.market, years)
    if step == "spot":
        return of_spots(old.result, old.trade.market, new.trade.market)
    return of_fields(old.result, old.trade.market, new.trade.market, STEPS[step])


def _terms(trade: Trade) -> Iterator[Any]:
    return (part for _, value in trade.model for part in (value if isinstance(value, tuple) else [value]))


def _by_row(positions: Positions) -> dict[int, Position]:
    return {at: position for position in positions.priced for at in position.rows}


def _valued(
    rows: Rows, today: Positions, run: RunOptions, by_trade: bool = True
) -> tuple[dict[int, Position], Sequence[str | None]]:
    """The position of each row that has a value, and each row's error."""
    positions = Positions(rows, by_trade, like=today)
    results = price_rows(positions.rows, run, positions.price)
    return _by_row(positions), results.column("error")


def _change(start: Mapping[int, Position], end: Mapping[int, Position], units: Sequence[float]) -> Estimate:
    """Rows that hold one position are netted first, so that those that offset each other leave no error."""
    terms: dict[int, tuple[list[float], Estimate]] = {}
    for sign, positions in ((-1, start), (1, end)):
        for at, position in positions.items():
            assert position.result
            terms.setdefault(id(position), ([], price_of(position.result)))[0].append(sign * units[at])
    return Estimate.total((math.fsum(quantities), price) for quantities, price in terms.values())


def _years_between(earlier: Any, today: Any) -> float:
    if not (isinstance(earlier, datetime.date) and isinstance(today, datetime.date)):
        return 0.0
    if day_of(earlier) > day_of(today):
        raise InputError(f"the earlier market is of {earlier}, which is after {today}: swap it with today's")
    return (day_of(today) - day_of(earlier)).days / DAYS_IN_YEAR


def _is_dated(fields: Mapping[str, Any]) -> bool:
    return isinstance(fields.get("expiry"), datetime.date) or type(fields.get("maturity")) is Dated


def _moves(earlier: Rows, today: Rows, positions: Sequence[int]) -> dict[str, list[str]]:
    """The fields that differ, for each step that has any. A change of model is all one step."""

    def differs(name: str) -> bool:
        before, after = earlier.column(name), today.column(name)
        return any(before[at] is not after[at] and before[at] != after[at] for at in positions)

    names = [name for name in {**earlier.fields, **today.fields} if name not in _NO_INPUTS and differs(name)]
    own = {name: step for step, fields in STEPS.items() for name in fields}
    steps = {name: own.get(name, "vol" if "model" in names else "other") for name in names}
    return {step: [name for name in names if steps[name] == step] for step in STEPS if step in steps.values()}


def _moved(rows: Rows, today: Rows, names: Sequence[str]) -> Rows:
    """When the date moves, the pillars and expiries that it passes are dropped."""
    rows = rows.with_fields(**{name: today.column(name) for name in names})
    if "valuation_date" not in names:
        return rows
    dates, aged = rows.column("valuation_date"), {}
    for name, cells in rows.fields.items():
        if any(type(cell) is Dated for cell in cells):
            each = zip(cells, dates, strict=True)
            aged[name] = [Dated(to_come(cell.value, date)) if type(cell) is Dated else cell for cell, date in each]
    return rows.with_fields(**aged)


def _received(trade: Trade, years: float) -> float:
    """What was in its price so many years ago, and has since been paid."""
    return sum(each.amount for each in trade.settlement.paid if each.was_to_come(-years))


def _ids(today: Positions, rows: Sequence[int]) -> str:
    return listed([today.holdings.ids[at] for at in rows])


def _warnings(
    today: Positions,
    before: Mapping[int, Position],
    errors: Sequence[str | None],
    years: Mapping[int, float],
    ages: Mapping[int, float],
    run: RunOptions,
) -> Iterator[str]:
    if new := [at for at in years if at not in before]:
        yield f"the explain has the value of {_ids(today, new)} in other, as it had none before: {errors[new[0]]}"
    live = {at: each.trade.product for at, each in before.items() if not isinstance(each.trade.product, Share)}
    if undated := [at for at in live if ages[at] < years[at]]:
        yield f"in the explain no time passes for {_ids(today, undated)}, whose maturity is in years: give an expiry"
    passed = [
        at for at, product in live.items() if isinstance(product, Note | Autocallable) and _fixes(product, ages[at])
    ]
    if passed and run.closes is None:
        yield f"cash_paid may lack what {_ids(today, passed)} fixed between the two days: pass --closes (closes=)"


def _fixes(note: Note | Autocallable, years: float) -> bool:
    return bool(event_dates(as_note(note) if isinstance(note, Autocallable) else note)[0] < years - SAME_TIME)
