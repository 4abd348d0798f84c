"""The last steps before a row is a trade. They follow flags and sweeps, which may change its product or its dates."""

from contextlib import suppress

from gpupricer.book.quotes import split_quote
from gpupricer.book.reading.cells import unmarked
from gpupricer.book.reading.tables import Unusable
from gpupricer.book.rows import ALTERNATIVES, Row, Rows
from gpupricer.book.vocabulary import FIELDS, FOR_ANY_TRADE, LABELS, SHADOWABLE, carried, gives_quote, not_applying
from gpupricer.dates.rules import Rule
from gpupricer.errors import InputError
from gpupricer.seasoning.timing import in_years


def normalised(rows: Rows) -> Rows:
    """The rows without the kept fields that they have no use for, and with years for dates where that is simple."""
    kept = frozenset().union(*set(rows.kept))
    if not kept and "valuation_date" not in rows.fields:
        return rows
    # An idle term draws no warning at its default. Whether a row can do without a cell depends on all its others.
    terms = (name for name in kept - LABELS if _is_term(name) and FIELDS[name].default is not None)
    unreadable = [[at if type(cell) is Unusable else None for at, cell in enumerate(rows.column(n))] for n in kept]
    groups = rows.alike("product", "model", "method", "expiry", "valuation_date", *terms, also=unreadable)
    return rows.amended(_normalised, groups)


def _is_term(name: str) -> bool:
    return name in FIELDS and FIELDS[name].section == "Product"


def _normalised(row: Row) -> Row:
    if row.kept:
        row = _without_unreadable(_without_idle(row))
    if "valuation_date" not in row.fields or Unusable in map(type, row.fields.values()):
        return row
    # Most rows need only their dates turned into years, and can then be priced by column. Any others wait for
    # `resolved`, which also says what is wrong with a date.
    terms = {name: value for name, value in row.fields.items() if _is_term(name)}
    is_simple = FOR_ANY_TRADE.isdisjoint(terms) and not any(isinstance(unmarked(each), Rule) for each in terms.values())
    for left in [{}, terms] if is_simple and not isinstance(terms.get("product"), type) else [terms]:
        with suppress(InputError):
            rest = {name: value for name, value in row.fields.items() if name not in left}
            fields, warnings = in_years(rest | {"valuation_date": terms["valuation_date"]})
            fields |= {**left, "valuation_date": terms["valuation_date"]}
            return row._replace(fields=fields, warnings=(*row.warnings, *warnings))
    return row


def _without(row: Row, names: set[str], warnings: list[str]) -> Row:
    fields = {name: value for name, value in row.fields.items() if name not in names}
    return row._replace(fields=fields, warnings=(*row.warnings, *warnings))


def _without_idle(row: Row) -> Row:
    """A kept `theta` beside Black-Scholes is only a Greek, but a kept `barrier` on a vanilla may be a lost term."""
    choices = {name for name in ("product", "model", "method") if isinstance(row.fields.get(name), Unusable)}
    readable = _without(row, choices, []).fields if choices else row.fields
    try:
        idle = not_applying(readable) & row.kept
    except InputError:
        return row
    warnings = [
        f"{name} is only kept, since this product has none: set product if it is a term of the trade"
        for name in filter(_is_term, sorted(idle - SHADOWABLE))
        if not (isinstance(value := row.fields[name], str | float | int) and value == FIELDS[name].default)
    ]
    if row.fields.get("product") != "note":
        for name in sorted(name for name in FOR_ANY_TRADE & row.kept if carried(row.fields, name) is not None):
            idle.add(name)
            warnings.append(f"{name} is only kept: leave it out of --keep (keep=) if it is a term of the trade")
    for name, other in ALTERNATIVES:
        is_paired = name in row.fields and other in row.fields and idle.isdisjoint({name, other})
        if name in row.kept and is_paired and ("vol" not in (name, other) or gives_quote(readable)):
            idle.add(name)
            warnings.append(f"{name} is only kept, since {other} is given too")
    return _without(row, idle, warnings) if idle else row


def _without_unreadable(row: Row) -> Row:
    """Where the trade cannot do without such a cell, the row is left to fail with that cell's own fault."""
    reasons = {name: cell.reason for name in sorted(row.kept) if isinstance(cell := row.fields.get(name), Unusable)}
    if not reasons:
        return row
    rest = _without(row, set(reasons), [f"priced without {name}, since {reason}" for name, reason in reasons.items()])
    if Unusable in map(type, rest.fields.values()):
        return row
    try:
        split_quote(rest.fields)
    except InputError:
        return row
    return rest
