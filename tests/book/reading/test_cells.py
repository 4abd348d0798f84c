"""The readers of single cells."""

import datetime
from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gpupricer as gp
from gpupricer.book.reading.cells import Dialect, read_value
from gpupricer.book.reading.numerals import Numerals
from gpupricer.book.vocabulary import FIELDS

UNSETTLED, COMMA = Dialect(Numerals(point_presumed=False)), Dialect(Numerals.inferred("comma", (), False))


@pytest.mark.parametrize(
    ("name", "text", "expected"),
    [
        ("vol", "20.1 %", 0.201),
        ("rate", "\u22120.5%", -0.005),
        ("strike", "$1,234.50", 1234.5),
        ("strike", "1\u202f234.5", 1234.5),
        ("strike", "1'234'567", 1234567),
        ("strike", "12,34,567.5", 1234567.5),
        ("strike", "(2.5)", -2.5),
        ("strike", "1.5E+02", 150),
        ("paths", "1e6", 10**6),
        ("seed", "18446744073709551615", 2**64 - 1),
        ("spot", "100 | 95|102", [100, 95, 102]),
        ("rate", "0.5:2%|1:0.03", {"times": [0.5, 1], "values": [0.02, 0.03]}),
        ("correlation", "1|0.5;0.5|1", [[1, 0.5], [0.5, 1]]),
        ("fixings", "0.5", [0.5]),
        ("fixings", "[]", []),
        ("monitoring", "Continuous", "continuous"),
        ("barrier_type", "Down-and-Out", "down_out"),
        ("product", "Best Of", "best_of"),
        ("type", "P", "put"),
        ("antithetic", "No", False),
    ],
)
def test_spellings(name, text, expected):
    assert read_value(name, text, UNSETTLED) == expected


@pytest.mark.parametrize(
    "text",
    [
        "2027-04-13",
        "2027/4/13",
        "20270413",
        "13.04.2027",
        "13/04/27",
        "4/13/2027",
        "13-Apr-27",
        "April 13th, 2027",
        "Tue, 13 Apr 2027",
        "2027-04-13T00:00:00",
    ],
)
def test_dates(text):
    assert read_value("expiry", text, UNSETTLED) == datetime.date(2027, 4, 13)


@pytest.mark.parametrize(
    ("name", "text", "mend"),
    [
        ("strike", "1,234", "--decimal"),
        ("strike", "1.234", "--decimal"),
        ("spot", "100,95", r"100\|95"),
        ("strike", "100%", "percentage"),
        ("strike", "1 2", "not a number"),
        ("maturity", "2\u00b2", "not a number"),
        ("expiry", "03/04/2027", "--date-order"),
        ("expiry", "2027-02-30", "YYYY-MM-DD"),
        ("type", "cal", "did you mean call"),
    ],
)
def test_what_is_unclear_is_refused_with_the_mend(name, text, mend):
    with pytest.raises(gp.InputError, match=f"^{name}.*{mend}"):
        read_value(name, text, UNSETTLED)


@given(st.decimals(-(10**9), 10**9, places=3))
def test_a_number_survives_either_convention(number):
    english = f"{number:,}"
    assert read_value("strike", english, Dialect()) == float(number)
    assert read_value("strike", english.translate(str.maketrans(",.", ".,")), COMMA) == float(number)


@settings(max_examples=1500)
@given(
    st.sampled_from(list(FIELDS)),
    st.text() | st.text("0123456789.,|:;%[]{}\"'-+eE /()", max_size=14),
    st.sampled_from([UNSETTLED, COMMA]),
)
def test_no_text_gives_a_traceback(name, text, dialect):
    with suppress(gp.InputError):
        assert read_value(name, text, dialect) is not None


json_values = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=5),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(["times", "values", "x"]), inner),
    max_leaves=6,
)


@settings(max_examples=600)
@given(st.sampled_from(list(FIELDS)), json_values, st.sampled_from([{}, {"product": "asian"}, {"product": "basket"}]))
def test_no_value_gives_a_traceback(name, value, product):
    expired = {"type": "call", "strike": 1, "maturity": 0, "spot": 1, "vol": 0.2, "rate": 0}
    [result] = gp.price_book([expired | product | {name: value}])
    assert (result.price is None) == bool(result.error)
