"""Numbers as people write them: decimal commas, thousands separators, percentages, currency signs."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

NO_PERCENTAGE = "is a percentage, which only rates, vols, correlations and weights may be: give the number"
_MARKS = {"point": ".", "comma": ","}
_OTHER = {".": ",", ",": "."}
_CURRENCY = re.compile(r"[$€£¥₹]|\b(?:USD|EUR|GBP|CHF|JPY)\b")
_UNIT = re.compile(r"(?:%|bps?|[dwmy])$", re.IGNORECASE)
_SHAPE = re.compile(r"([+-]?) ?([0-9.,][0-9.,'_ ]*?)([eE][+-]?[0-9]+)?")
# Groups of three, or of two before the last as in India.
_GROUPED = re.compile(r"[1-9][0-9]{0,2}(?:([.,'_ ])[0-9]{3}(?:\1[0-9]{3})*|(?:,[0-9]{2})+,[0-9]{3})")
_SIGNS = str.maketrans("\u2212\u2013\u2019", "--'")
_PLAIN_LINES = re.compile(r"(?:(?:-?[0-9]++(?:\.[0-9]++)?+(?:[eE][+-]?[0-9]{1,3})?+)?+\n)*+")
_PROVES_POINT = re.compile(r"^-?(?![1-9][0-9]{0,2}\.[0-9]{3}$)[0-9]+\.", re.MULTILINE)


def plain_text(column: Sequence[Any]) -> str | None:
    """The column, a cell to a line, if each is empty or a number with no separator but a point. Those read fast."""
    try:
        text = "\n".join(column) + "\n"
    except TypeError:
        return None
    return text if _PLAIN_LINES.fullmatch(text) and text.count("\n") == len(column) else None


class Numerals(NamedTuple):
    """How a source writes numbers. `mark` is its decimal mark, where it shows that or the user said so."""

    mark: str | None = None
    # Whether 1.234 is simply a decimal, as it is in JSON, in flags and between commas.
    point_presumed: bool = True
    # Whether a decimal comma is believed. Elsewhere 100,95 is more likely a list written wrongly.
    comma_allowed: bool = False

    @classmethod
    def inferred(cls, decimal: str | None, columns: Iterable[Sequence[Any]], point_presumed: bool) -> "Numerals":
        """From the option, or else from the cells that can be read only one way. A column may be its `plain_text`."""
        if decimal:
            return cls(_MARKS[decimal], decimal == "point", decimal == "comma")
        votes: Counter[str] = Counter()
        for column in columns:
            if plain := column if isinstance(column, str) else plain_text(column):
                votes += Counter({".": plain.count("\n") if _PROVES_POINT.search(plain) else 0})
                continue
            if str not in set(map(type, column)):
                continue
            texts = {cell for cell in column if type(cell) is str and ("." in cell or "," in cell)}
            for part in (part for text in texts for part in re.split(r"[|:;]", text)):
                readings = _readings(_cleaned(_UNIT.sub("", part.strip())))
                votes.update(list(readings) if len(readings) == 1 else ())
        mark = next(iter(votes)) if len(votes) == 1 else None
        return cls(mark, point_presumed and votes[","] <= votes["."], votes[","] > votes["."])

    @property
    def point_is_decimal(self) -> bool:
        return self.mark == "." or (self.mark is None and self.point_presumed)

    def read(self, text: str, *, percent: bool = False, whole: bool = False) -> float | int:
        """`percent` allows 20%. `whole` says a count is expected, so 1,000 cannot be a decimal."""
        cleaned = _cleaned(text)
        if cleaned.endswith("%") and not percent:
            raise ValueError(NO_PERCENTAGE)
        readings = _readings(cleaned.removesuffix("%").rstrip())
        if not readings:
            hint = " (a list is written 100|95|102)" if re.search("[,; ]", cleaned) else ""
            raise ValueError(f"is not a number{hint}")
        if len(set(readings.values())) == 1:
            number = readings.get(".") or readings[","]
            if "." not in readings and "," in cleaned and not self.comma_allowed:
                raise ValueError(
                    "has a decimal comma: use a point, or pass --decimal comma (decimal=). A list is written 100|95"
                )
        elif self.mark or (self.point_presumed and ("." in cleaned or whole)):
            number = readings[self.mark or "."]
        else:
            raise ValueError(
                f"could mean {readings['.']} or {readings[',']}: pass --decimal point or --decimal comma (decimal=)"
            )
        if cleaned.endswith("%"):
            digits, _, exponent = number.lower().partition("e")
            return float(f"{digits}e{int(exponent or 0) - 2}")
        return int(number) if whole and len(number) < 30 and number.lstrip("+-").isdigit() else float(number)


def _cleaned(text: str) -> str:
    # Only spaces and full-width forms are folded: a superscript or a fraction is not its digits.
    folded = (
        text
        if text.isascii()
        else "".join(unicodedata.normalize("NFKC", c) if c.isspace() or "\uff01" <= c <= "\uff5e" else c for c in text)
    )
    text = _CURRENCY.sub("", folded.translate(_SIGNS)).strip().removeprefix("'")
    return f"-{text[1:-1].strip()}" if text.startswith("(") and text.endswith(")") else text


def _readings(text: str) -> dict[str, str]:
    """For each decimal mark under which the text is a number, that number as Python writes it."""
    shape = _SHAPE.fullmatch(text) if len(text) < 400 else None
    if not shape:
        return {}
    sign, body, exponent = shape.groups("")
    readings = {}
    for mark in _OTHER:
        whole, _, fraction = body.partition(mark)
        # An exponent goes with a plain mantissa, never with thousands.
        if not exponent and _GROUPED.fullmatch(whole):
            whole = re.sub("[^0-9]", "", whole)
        if (whole + fraction).isdigit():
            readings[mark] = f"{sign}{whole or 0}{'.' if fraction else ''}{fraction}{exponent}"
    return readings
