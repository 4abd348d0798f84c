"""From what a cell, a flag or a JSON value holds to the value of its field."""

import datetime
import json
import re
from collections.abc import Mapping
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np

from gpupricer.book.reading.numerals import NO_PERCENTAGE, Numerals
from gpupricer.book.reading.tables import Covered
from gpupricer.book.vocabulary import FIELDS, OWN_PRODUCTS, PERCENT_FIELDS, RATE_FIELDS, MaybeList
from gpupricer.dates.calendars import read_business_days, read_calendar
from gpupricer.dates.reading import DAYS_IN_YEAR, looks_like_date, read_date, read_tenor
from gpupricer.dates.rules import Rule, is_rule, read_rule
from gpupricer.dates.values import Dated
from gpupricer.errors import InputError, nearest, shown
from gpupricer.field_types import Form, WithUnit, is_list, to_number

# What people put in a cell that does not apply. A spreadsheet's #N/A is a failed look-up, and is not among them.
PLACEHOLDERS = frozenset({"", "-", "--", "---", "\u2013", "\u2014", "na", "n/a", "n.a.", "null", "none"})
# How many of each unit that a heading may give make 1, or a year.
_PER_ONE = {"%": 100, "bp": 10_000, "D": DAYS_IN_YEAR, "W": DAYS_IN_YEAR / 7, "M": 12}
_BASIS_POINTS = re.compile(r"(.*[0-9.]) ?bps?", re.IGNORECASE)
_ALWAYS_LISTS = frozenset({"weights", "past_fixings", "thresholds"})
FLAG_WORDS = dict.fromkeys(("true", "yes", "y", "t", "on", "1", "wahr", "vrai", "verdadero"), True)
FLAG_WORDS |= dict.fromkeys(("false", "no", "n", "f", "off", "0", "falsch", "faux", "falso"), False)
# CE and PE are how India's exchanges write a call and a put.
_SHORT_FORMS = dict.fromkeys(("c", "calls", "ce"), "call") | dict.fromkeys(("p", "puts", "pe"), "put")
_SHORT_FORMS |= {"fwd": "forward", "montecarlo": "mc", "bs": "blackscholes", "centered": "centred"}
_SHORT_FORMS |= dict.fromkeys(("shares", "stock", "equity"), "share")


class Dialect(NamedTuple):
    numerals: Numerals = Numerals()
    date_order: str | None = None


class Percentage(WithUnit):
    """A number that a spreadsheet shows as a percentage."""


def is_absent(cell: Any) -> bool:
    if isinstance(cell, str):
        return cell.strip().lower() in PLACEHOLDERS
    if isinstance(cell, Decimal):
        return cell.is_nan()
    if isinstance(cell, float | np.generic | datetime.date):
        return bool(cell != cell)  # NaN and NaT.
    return cell is None or type(cell) is Covered or type(cell).__name__ == "NAType"


def unmarked(value: Any) -> Any:
    """What `read_value` gave, without its marks, to show in a result."""
    return value.value if isinstance(value, Dated) else float(value) if isinstance(value, WithUnit) else value


def read_value(name: str, value: Any, dialect: Dialect, unit: str = "") -> Any:
    """Text is parsed. Anything else is left for the field's own validation, but for the text inside it.

    `unit` is that of bare numbers, where a heading gives one.
    """
    field = FIELDS.get(name)
    if field is None:
        return value
    try:
        if field.form is Form.TEXT:
            return _text(value)
        if field.form is Form.NAMES:
            return _names(value)
        if field.form is Form.DATE:
            return _date(name, _builtin(value), dialect)
        if field.form is Form.CALENDAR:
            return read_calendar(_builtin(value), dialect.date_order)
        if field.form is Form.CHOICE:
            chosen = value if isinstance(value, type) else _choice(str(value), field.choices)
            return OWN_PRODUCTS.get(str(chosen), chosen) if name == "product" else chosen
        if field.form is Form.FLAG:
            return _flag(value)
        return _NumericCell(name, dialect, unit).read(field.form, value)
    except RecursionError:
        raise InputError(f"{name} is nested too deeply: give {field.description}") from None
    except ValueError as error:
        mend = "" if ":" in str(error) else f": give {field.description}"
        written = f"{100 * value:g}%" if isinstance(value, Percentage) else shown(value)
        raise InputError(f"{name} = {written} {error}{mend}") from None


def _builtin(value: Any) -> Any:
    """A scalar of NumPy's or a `Decimal` as the Python value that fields take."""
    if isinstance(value, np.datetime64 | np.timedelta64):
        return value.astype(f"{value.dtype.kind}8[us]").item()
    return float(value) if isinstance(value, Decimal) else value.item() if isinstance(value, np.generic) else value


def _text(value: Any) -> str:
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)


def _names(value: Any) -> str | list[str]:
    if isinstance(value, str):
        value = _json(value) if value.lstrip().startswith(('["', "['")) else value.split("|") if "|" in value else value
    names = [_text(name).strip() for name in (value if is_list(value) else [value])]
    if not (names and all(names)):
        raise ValueError("has an empty name")
    return names if is_list(value) else names[0]


def _date(name: str, value: Any, dialect: Dialect) -> Any:
    if name == "expiry" and isinstance(value, str) and (years := read_tenor(value, dialect.numerals.read)) is not None:
        return WithUnit(years)
    return read_date(value, dialect.date_order)


def _letters(text: str) -> str:
    return re.sub(r"[\s_\-&/\u2010-\u2015]+", "", text.lower())


def _choice(text: str, choices: tuple[str, ...]) -> str:
    if text in choices:
        return text
    letters = re.sub("^(down|up)and", r"\1", _letters(text))
    by_letters = {_letters(choice): choice for choice in reversed(choices)}
    if found := by_letters.get(_SHORT_FORMS.get(letters, letters)):
        return found
    guess = nearest(letters, by_letters)
    raise ValueError(
        f"is not known: {f'did you mean {by_letters[guess]}? ' if guess else ''}The choices are {', '.join(choices)}"
    )


def _flag(value: Any) -> bool:
    word = str(value).strip().lower().removesuffix(".0")
    if word not in FLAG_WORDS:
        raise ValueError("is neither true nor false")
    return FLAG_WORDS[word]


class _NumericCell:
    """Reads one value of a field that holds numbers or times."""

    def __init__(self, name: str, dialect: Dialect, unit: str) -> None:
        self.name, self.dialect, self.unit = name, dialect, unit
        self.has_dates = False

    def read(self, form: Form, value: Any) -> Any:
        if self.name == "quantity":
            units = to_number(self._part(Form.COUNT, value, False))
            return int(units) if units.is_integer() else units
        if form is Form.SCHEDULE and (isinstance(value, Rule) or (isinstance(value, str) and is_rule(value))):
            return Dated(value if isinstance(value, Rule) else read_rule(value, self.dialect.date_order))
        if self.name == "payment_lag" and isinstance(value, str) and (days := read_business_days(value)):
            return days
        read = self._part(form, value, form in (Form.SCHEDULE, Form.TIME))
        if self.has_dates and self.name in ("elapsed", "payment_lag"):
            raise ValueError("is a date")
        # A fraction, a tenor or a date cannot be a count, so it is a single time.
        is_time = isinstance(read, WithUnit | datetime.date) or (isinstance(read, float) and read % 1)
        read = [read] if form is Form.SCHEDULE and is_time else read
        return Dated(read) if self.has_dates and (self.name != "maturity" or isinstance(read, datetime.date)) else read

    def _part(self, form: Form, item: Any, is_time: bool) -> Any:
        if isinstance(item, str):
            return self._parsed(form, item, is_time)
        if isinstance(item, Mapping):
            parts = {str(key).strip().lower(): part for key, part in item.items()}
            return {key: self._part(Form.TERM, part, key == "times") for key, part in parts.items()}
        # An array of plain numbers is left whole.
        if isinstance(item, list | tuple) or (
            is_list(item) and getattr(getattr(item, "dtype", 0), "kind", "f") in "OMU"
        ):
            return [self._part(Form.TERM, part, is_time) for part in item]
        return self._scalar(_builtin(item), is_time)

    def _parsed(self, form: Form, text: str, is_time: bool) -> Any:
        def entry(part: str) -> Any:
            return (
                self._time(part)
                if is_time
                else self._number(part, whole=form is Form.COUNT or self.name == "multiplier")
            )

        if form in (Form.NUMBER, Form.COUNT, Form.TIME):
            return entry(text)
        if form is Form.SCHEDULE and text.strip().lower() == "continuous":
            return "continuous"
        if text.lstrip().startswith(("[", "{")):
            return self._part(form, _json(text), is_time)
        if form is Form.TERM and ":" in text and not is_time:
            # The last colon, since a time of day has its own.
            pillars = [pillar.rpartition(":") if ":" in pillar else (pillar, "", "") for pillar in text.split("|")]
            return {
                "times": [self._time(time) for time, _, _ in pillars],
                "values": [self._number(value) for _, _, value in pillars],
            }
        if form is Form.MATRIX and ";" in text:
            return [[entry(part) for part in row.split("|")] for row in text.split(";")]
        if "|" in text:
            return [entry(part) for part in text.split("|")]
        read = entry(text)
        is_grouped = form is Form.NUMBERS and re.fullmatch(r"[0-9]+(,[0-9]{3})+", text.strip())
        if is_grouped and self.dialect.numerals.mark != ",":
            if self.name in _ALWAYS_LISTS:
                raise ValueError(f"could be a list or one number: write {text.replace(',', '|')}, or drop the commas")
            return MaybeList(read) if self.name == "spot" else read
        return read

    def _number(self, text: str, whole: bool = False) -> float | int:
        text, numerals = text.strip(), self.dialect.numerals
        if self.name in RATE_FIELDS and (points := _BASIS_POINTS.fullmatch(text)):
            return WithUnit(numerals.read(points[1]) / _PER_ONE["bp"])
        number = numerals.read(text, percent=self.name in PERCENT_FIELDS, whole=whole)
        return WithUnit(number) if "%" in text or "\uff05" in text else self._in_unit(number)

    def _time(self, text: str) -> Any:
        numerals = self.dialect.numerals
        if (years := read_tenor(text, numerals.read)) is not None:
            return WithUnit(years)
        if looks_like_date(text):
            self.has_dates = True
            return read_date(text, self.dialect.date_order)
        return self._in_unit(numerals.read(text)) if self.name == "maturity" else numerals.read(text)

    def _scalar(self, value: Any, is_time: bool) -> Any:
        if isinstance(value, Percentage) and self.name not in PERCENT_FIELDS:
            raise ValueError(NO_PERCENTAGE)
        if is_time and isinstance(value, datetime.date) and not is_absent(value):
            self.has_dates = True
            return read_date(value, None)
        if is_time and isinstance(value, datetime.timedelta):
            return WithUnit(value / datetime.timedelta(days=DAYS_IN_YEAR))
        has_unit = type(value) in (float, int) and is_time == (self.name == "maturity")
        return self._in_unit(value) if has_unit else value

    def _in_unit(self, number: float | int) -> float | int:
        return WithUnit(to_number(number) / _PER_ONE[self.unit]) if self.unit else number


def _json(text: str) -> Any:
    try:
        # A DataFrame writes its lists and dicts with Python's quotes.
        return json.loads(text.replace("'", '"'), object_pairs_hook=_without_repeats)
    except json.JSONDecodeError as error:
        raise ValueError(f"is not valid JSON ({error.msg}): a list is written 100|95|102 or [100, 95, 102]") from None


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(dict(pairs)) < len(pairs):
        raise ValueError("has a key twice: give each once")
    return dict(pairs)
