"""From what a cell, a flag or a JSON value holds to the value of its field."""

import json
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

from gpupricer.book.dates import read_date
from gpupricer.book.numerals import Numerals
from gpupricer.book.vocabulary import FIELDS, MaybeList
from gpupricer.errors import InputError
from gpupricer.spec import Form, nearest, shown

_PERCENT_FIELDS = frozenset({"vol", "rate", "dividend", "correlation", "weights", "v0", "theta", "xi", "rho"})
FLAG_WORDS = dict.fromkeys(("true", "yes", "y", "t", "on", "1", "wahr", "vrai", "verdadero"), True)
FLAG_WORDS |= dict.fromkeys(("false", "no", "n", "f", "off", "0", "falsch", "faux", "falso"), False)
_SHORT_FORMS = {
    "c": "call",
    "p": "put",
    "fwd": "forward",
    "montecarlo": "mc",
    "bs": "blackscholes",
    "centered": "centred",
}


class Dialect(NamedTuple):
    numerals: Numerals = Numerals()
    date_order: str | None = None


def read_value(name: str, value: Any, dialect: Dialect) -> Any:
    """Text is parsed. Anything else is left for the field's own validation, but for the text inside it."""
    field = FIELDS.get(name)
    if field is None:
        return value
    try:
        if field.form is Form.TEXT:
            return str(int(value) if isinstance(value, float) and value.is_integer() else value)
        if field.form is Form.DATE:
            return read_date(value, dialect.date_order)
        if field.form is Form.CHOICE:
            return value if isinstance(value, type) else _choice(str(value), field.choices)
        if field.form is Form.FLAG:
            return _flag(value)
        return _numeric(name, field.form, value, dialect.numerals)
    except RecursionError:
        raise InputError(f"{name} is nested too deeply: give {field.description}") from None
    except ValueError as error:
        mend = "" if ":" in str(error) else f": give {field.description}"
        raise InputError(f"{name} = {shown(value)} {error}{mend}") from None


def _letters(text: str) -> str:
    return re.sub(r"[\s_\-&/\u2010-\u2015]+", "", text.lower())


def _choice(text: str, choices: tuple[str, ...]) -> str:
    letters = re.sub("^(down|up)and", r"\1", _letters(text))
    by_letters = {_letters(choice): choice for choice in choices}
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


def _numeric(name: str, form: Form, value: Any, numerals: Numerals) -> Any:
    def number(text: str) -> float | int:
        return numerals.read(text, percent=name in _PERCENT_FIELDS, whole=form is Form.COUNT)

    def within(item: Any) -> Any:
        if isinstance(item, Mapping):
            return {str(key).strip().lower(): within(part) for key, part in item.items()}
        if isinstance(item, list | tuple):
            return [within(part) for part in item]
        return _numeric(name, Form.TERM, item, numerals) if isinstance(item, str) else item

    if not isinstance(value, str):
        read = within(value)
    elif form in (Form.NUMBER, Form.COUNT):
        read = number(value)
    elif form is Form.SCHEDULE and value.strip().lower() == "continuous":
        read = "continuous"
    elif value.lstrip().startswith(("[", "{")):
        read = within(_json(value))
    elif form is Form.TERM and ":" in value:
        pillars = [pillar.partition(":") for pillar in value.split("|")]
        read = {
            "times": [numerals.read(time) for time, _, _ in pillars],
            "values": [number(text) for _, _, text in pillars],
        }
    elif form is Form.MATRIX and ";" in value:
        read = [[number(text) for text in row.split("|")] for row in value.split(";")]
    elif "|" in value:
        read = [number(text) for text in value.split("|")]
    else:
        read = number(value)
        if form is Form.NUMBERS and re.fullmatch(r"[0-9]+(,[0-9]{3})+", value.strip()) and numerals.mark != ",":
            if name != "spot":
                raise ValueError(f"could be a list or one number: write {value.replace(',', '|')}, or drop the commas")
            read = MaybeList(read)
    # A fraction cannot be a count, so it is a single time.
    return [read] if form is Form.SCHEDULE and isinstance(read, float) and read % 1 else read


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
