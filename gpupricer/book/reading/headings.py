"""What a column's heading means: a field's own name, one of the usual names for it, or perhaps a slip."""

import difflib
import re
from collections.abc import Container
from functools import lru_cache
from typing import NamedTuple

from gpupricer.book.vocabulary import FIELDS, PERCENT_FIELDS, RATE_FIELDS

# A heading with two common meanings is left out, such as Date, Price, Size, Yield or Dividends.
_USUAL = {
    "id": "trade id, trade ref, trade no, trade number, deal id, position id, option id, contract id, contract symbol, "
    "contract name, option symbol",
    "underlying": "underlier, ticker, symbol, underlying symbol, underlying ticker, underlying name, underlying asset",
    "quantity": "qty, position, position size, contracts, lots, units, net quantity, net qty, net position, "
    "number of contracts, no of contracts",
    "multiplier": "contract size, contract multiplier, lot size, mult",
    "side": "buy sell, buy or sell, b s, long short, long or short, l s, direction",
    "product": "product type",
    "type": "option type, opt type, option typ, call put, put call, call or put, put or call, cp, pc, cp flag, "
    "call put flag, put call flag, right, option right, contract type",
    "strike": "k, strike price, strike px, strike pr, strike level, exercise price",
    "maturity": "t, tau, ttm, tte, tenor, time to maturity, time to expiry, time to expiration",
    "expiry": "expiration, expiration date, expiry date, expiry dt, expire date, exp date, exp, expires, maturity date",
    "valuation_date": "as of, as of date, as at, val date, valuation, valuation time, pricing date, quote date, "
    "quote datetime, evaluation date",
    "exercise": "style, exercise style, exercise type, option style",
    "exercise_times": "exercise dates, exercise schedule",
    "coupon_times": "coupon dates",
    "call_times": "call dates",
    "knock_in_times": "knock in dates",
    "barrier": "barrier level, barrier price",
    "monitoring": "monitoring dates, monitoring times",
    "average": "average type, averaging",
    "fixings": "fixing dates, fixing times, fixing schedule, averaging dates",
    "spot": "s, s0, spot price, spot px, spot level, underlying price, underlying px, underlying last, "
    "underlying value, underlying spot, stock price, share price, asset price",
    "vol": "sigma, \u03c3, volatility, iv, ivol, implied vol, implied volatility, impl vol, impl volatility, imp vol",
    "quote": "market price, option price, quoted price",
    "rate": "r, interest rate, int rate, risk free, risk free rate, risk free interest rate, rf rate, rfr",
    "dividend": "q, div, div yield, div yld, dividend yield",
    "cash_dividends": "cash dividend, cash divs, discrete dividends, dividend schedule",
    "correlation": "corr, correl",
}
# Each unit as a heading gives it, and as a cell would.
_UNITS = dict.fromkeys(("%", "pct", "percent"), "%") | dict.fromkeys(("bp", "bps"), "bp")
_UNITS |= {"days": "D", "weeks": "W", "months": "M"} | dict.fromkeys(("years", "year", "yrs", "yr", "y"), "")
_UNIT_FIELDS = {"%": PERCENT_FIELDS, "bp": RATE_FIELDS} | dict.fromkeys(("D", "W", "M", ""), frozenset({"maturity"}))
_WITH_UNIT = re.compile(rf"(.+?)(?:in)?({'|'.join(_UNITS)})")
_TIME_LEFT = re.compile(r"(days|weeks|months|years)(?:to|until)(?:maturity|expiry|expiration|exp)")
# A remark in brackets that changes nothing. Any other may, as in "Strike (% of spot)".
_HARMLESS = re.compile(r"[$€£¥₹]|usd|eur|gbp|chf|jpy|inr|decimal|annual(i[sz]ed)?|pa|cont(inuous)?|yyyymmdd")
# One of these words in an unknown heading suggests the field.
_KEYWORDS = {
    "dividend": "div divs dividend dividends yield",
    "vol": "vol vols volatility iv sigma",
    "rate": "rate rates",
    "strike": "strike",
    "spot": "spot",
    "expiry": "expiry expiration",
    "maturity": "maturity",
}
# The least likeness of a slip to its name. At 0.75 "date" would pass for "rate".
_LIKENESS = 0.8
# Longer text is a sentence, and is not searched.
_LONGEST_HEADING = 80


class Meaning(NamedTuple):
    field: str
    # What the heading says of its bare numbers, as a cell would write it: "%" for "Vol (%)".
    unit: str = ""

    def __str__(self) -> str:
        """A heading that has this meaning."""
        return f"{self.field} {next(word for word in _UNITS if _UNITS[word] == self.unit)}" if self.unit else self.field


def letters(heading: str) -> str:
    """A heading without the case, spaces and marks that do not tell one from another."""
    return re.sub(r"[\s_\-./:*()\[\]\ufeff\u200b]+", "", heading).lower()


_NAMES = {letters(name): field for field in FIELDS for name in (field, *_USUAL.get(field, field).split(","))}
# What a slip is compared with. The usual phrases are left out, since they resemble other phrases too easily.
_SPELLINGS = {letters(field): field for field in FIELDS} | {"volatility": "vol", "expiration": "expiry"}


@lru_cache(maxsize=4096)
def meaning_of(heading: str) -> Meaning | None:
    if len(heading) > _LONGEST_HEADING:
        return None
    bare = letters(heading)
    if bare in _NAMES:
        return Meaning(_NAMES[bare])
    if time_left := _TIME_LEFT.fullmatch("daystoexpiry" if bare == "dte" else bare):
        return Meaning("maturity", _UNITS[time_left[1]])
    if (parts := _WITH_UNIT.fullmatch(bare)) and (field := _NAMES.get(parts[1])):
        field, unit = "maturity" if field == "expiry" else field, _UNITS[parts[2]]
        # One letter is too little to go on: "ty" is not "T (y)".
        if field in _UNIT_FIELDS[unit] and len(heading.strip()) > 2:
            return Meaning(field, unit)
    if (parts := re.fullmatch(r"(.+)[(\[](.+)[)\]]", heading.strip())) and (meaning := meaning_of(parts[1])):
        remark = letters(parts[2])
        if _HARMLESS.fullmatch(remark) or _NAMES.get(remark) == meaning.field:
            return meaning
    return None


def without_remark(heading: str) -> str:
    """A heading less a harmless remark in brackets, such as its currency."""
    parts = re.fullmatch(r"(.+)[(\[](.+)[)\]]", heading[:_LONGEST_HEADING].strip())
    return parts[1] if parts and _HARMLESS.fullmatch(letters(parts[2])) else heading


def is_remarks(heading: str) -> bool:
    """Whether it heads free text, which can be no slip for a field, and so is kept unasked."""
    return letters(heading).removesuffix("s") in ("remark", "note", "comment", "description", "memo")


def unit_for(heading: str, field: str) -> str | None:
    """The unit that an unknown heading shows, or None if that is one which the field cannot have."""
    words = words_of(heading) | {"%"} if "%" in heading else words_of(heading)
    unit = next((_UNITS[word] for word in _UNITS if word in words), "")
    field = "maturity" if field == "expiry" else field
    return unit if field in _UNIT_FIELDS[unit] else None if unit in ("%", "bp") else ""


def words_of(heading: str) -> set[str]:
    return {word.lower() for word in re.findall("[A-Z]?[a-z]+|[A-Z]+(?![a-z])", heading[:_LONGEST_HEADING])}


def guess_field(heading: str, taken: Container[str] = ()) -> str | None:
    """The field, of those not yet taken, for which an unknown heading may stand."""
    bare, words = letters(heading[:_LONGEST_HEADING]), words_of(heading)
    # A slip gains or loses a letter or two, and no slip can be told in a name of two letters: "Bid" is not "id".
    names = {name: field for name, field in _SPELLINGS.items() if len(name) > 2 and abs(len(name) - len(bare)) <= 2}
    guesses = [names[name] for name in difflib.get_close_matches(bare, names, cutoff=_LIKENESS)]
    guesses += [field for name, field in names.items() if sorted(name) == sorted(bare)]
    if words & {"div", "divs", "dividend", "dividends"} and words & {"amount", "amt", "cash", "share"}:
        guesses.insert(0, "cash_dividends")
    guesses += [field for field, keywords in _KEYWORDS.items() if words.intersection(keywords.split())]
    return next((field for field in guesses if field not in taken), None)
