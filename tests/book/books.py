"""What the tests of reading share."""

import io

import gpupricer as gp
from tests.truth import black_scholes

TRADE = {"type": "call", "strike": 100, "maturity": 1, "spot": 100, "vol": 0.2, "rate": 0.03}
HEADER, LINE = "type,strike,maturity,spot,vol,rate", "call,100,1,100,0.2,0.03"
PLAIN = black_scholes("call", 100, 100, 1, 0.2, 0.03)
WITH_YIELD = 7.218467016189531  # With a dividend yield of 4%.


def priced(data, **options):
    return gp.price_book(io.BytesIO(data.encode() if isinstance(data, str) else data), **options)


def one(without="", **changes):
    """The result of the usual trade with some fields changed, and one left out."""
    [result] = gp.price_book([{name: value for name, value in TRADE.items() if name != without} | changes])
    return result
