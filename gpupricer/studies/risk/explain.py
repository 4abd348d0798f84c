"""Why a book's value has changed since an earlier market, found by moving one kind of input after another."""

import datetime
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from gpupricer.book.market import MarketTable
from gpupricer.book.reading.options import ReadOptions
from gpupricer.book.reading.tables import Unusable
from gpupricer.book.rows import ABSENT, Rows
from gpupricer.book.valuation import price_rows
from gpupricer.book.vocabulary import Fields
from gpupricer.dates.reading import DAYS_IN_YEAR, day_of
from gpupricer.dates.values import Dated
from gpupricer.errors import InputError
from gpupricer.estimate import Estimate
from gpupricer.methods.base import Trade
from gpupricer.methods.figures import Wanted
from gpupricer.pricing import RunOptions
from gpupricer.products import Share, event_dates
from gpupricer.progress import Report, stage
from gpupricer.result import price_of
from gpupricer.spec import SAME_TIME
from gpupricer.studies.risk.positions import Position, Positions
from gpupricer.studies.risk.prediction import predicted
from gpupricer.studies.risk.report import Record, listed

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


class Explained(NamedTuple):
    figures: dict[str, Any]
    warnings: list[str]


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


def explained(today: Positions, earlier: Rows, run: RunOptions, report: Report) -> Explained:
    """`today` has been priced. Every valuation is on its paths, so that a change has little noise."""
    held, rows = _by_row(today), today.rows
    years = {at: _years_between(earlier.column("valuation_date")[at], rows.column("valuation_date")[at]) for at in held}
    failed = Unusable("it has no value today")
    earlier = earlier.with_fields(since=[ABSENT if at in held else failed for at in range(len(rows))])
    moves = _moves(earlier, rows, [*held])
    is_dated = {at: _is_dated(rows.fields_at(at)) for at in held}

    # The shares of a net derivative that trades are credited with hold only if all the trades move alike.
    is_net = not any(years.values()) or len({is_dated[at] for at in held if held[at].trade.shared}) < 2
    needs_more = run.wanted.greeks and not moves.keys() <= {"time", "spot", "other"}
    first = run._replace(wanted=run.wanted._replace(sensitivities=needs_more), progress=stage(report, 0, 1 / 2))
    before, errors = _valued(earlier, today, first, by_trade=not is_net)
    warnings = list(_warnings(today, held, before, errors, years, is_dated, run))
    values, cash = {at: price_of(each.result) for at, each in before.items() if each.result}, 0.0
    previous, steps = _total(today, values), []
    for number, name in enumerate(STEPS):
        start = _total(today, values)
        if name in ("other", *list(moves)[-1:]):
            values = {
                at: price_of(each.result)
                for at, each in held.items()
                if each.result and (at in before or name == "other")
            }
        elif name in moves:
            earlier = _moved(earlier, rows, moves[name])
            pricing = run._replace(
                wanted=Wanted(), progress=stage(report, (1 + number / len(STEPS)) / 2, 0.5 / len(STEPS))
            )
            found, errors = _valued(earlier, today, pricing)
            values |= {at: price_of(each.result) for at, each in found.items() if each.result and at in before}
            if lost := [at for at in before if at not in found]:
                warnings.append(
                    f"in the explain, the {name} step is in a later one for {_ids(today, lost)}: {errors[lost[0]]}"
                )
        change = _total(today, values) - start
        if name == "time":
            cash = sum(today.holdings.units[at] * _received(held[at].trade, years[at]) for at in before) + 0.0
        forecast = predicted(name, STEPS[name], today, before, held, years, is_dated) if run.wanted.greeks else None
        amount = change.value + (cash if name == "time" else 0.0)
        stderr = change.stderr if name in moves or change.value else 0.0
        steps.append(Record(name=name, change=amount, stderr=stderr, predicted=forecast))
    return Explained({"previous_value": previous.value, "cash_paid": cash, "explain": steps}, warnings)


def _by_row(positions: Positions) -> dict[int, Position]:
    return {at: position for position in positions.priced for at in position.rows}


def _valued(
    rows: Rows, today: Positions, run: RunOptions, by_trade: bool = True
) -> tuple[dict[int, Position], Sequence[str | None]]:
    """The position of each row that has a value, and each row's error."""
    positions = Positions(rows, by_trade, like=today)
    results = price_rows(positions.rows, run, positions.price)
    return _by_row(positions), results.column("error")


def _total(today: Positions, values: Mapping[int, Estimate]) -> Estimate:
    """Rows that offset each other are netted first, as they are in a position."""
    units: dict[int, list[Any]] = {}
    for at, value in values.items():
        units.setdefault(id(value.deviations) if value.deviations else at, [0.0, value])[0] += today.holdings.units[at]
    return Estimate.total((quantity, value) for quantity, value in units.values())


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
            aged[name] = [Dated(_to_come(cell.value, date)) if type(cell) is Dated else cell for cell, date in each]
    return rows.with_fields(**aged)


def _to_come(value: Any, today: Any) -> Any:
    if type(value) is list:
        return [_to_come(part, today) for part in value]
    if not (isinstance(value, Mapping) and isinstance(today, datetime.date) and "times" in value):
        return value
    gone = sum(isinstance(time, datetime.date) and day_of(time) <= day_of(today) for time in value["times"])
    return {name: part if name == "strikes" else part[gone:] for name, part in value.items()}


def _received(trade: Trade, years: float) -> float:
    """What was in its price so many years ago, and has since been paid."""
    return sum(each.amount for each in trade.settlement.paid if each.was_to_come(-years))


def _ids(today: Positions, rows: Sequence[int]) -> str:
    return listed([today.holdings.ids[at] for at in rows])


def _warnings(
    today: Positions,
    held: Mapping[int, Position],
    before: Mapping[int, Position],
    errors: Sequence[str | None],
    years: Mapping[int, float],
    is_dated: Mapping[int, bool],
    run: RunOptions,
) -> Iterator[str]:
    if new := [at for at in held if at not in before]:
        yield f"the explain has the value of {_ids(today, new)} in other, as it had none before: {errors[new[0]]}"
    ageing = [at for at in before if years[at] and not isinstance(held[at].trade.product, Share)]
    if undated := [at for at in ageing if not is_dated[at]]:
        yield f"in the explain no time passes for {_ids(today, undated)}, whose maturity is in years: give an expiry"
    passed = [at for at in ageing if is_dated[at] and event_dates(before[at].trade.product)[0] < years[at] - SAME_TIME]
    if passed and run.closes is None:
        yield f"cash_paid may lack what {_ids(today, passed)} fixed between the two days: pass --closes (closes=)"
