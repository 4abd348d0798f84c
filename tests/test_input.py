"""Bad input is refused by name, and odd input never gives a NaN."""

import math
import pickle
import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gpupricer as gp

TRADE = {"type": "call", "strike": 100, "maturity": 1, "spot": 100, "vol": 0.2, "rate": 0.03}
TWO = {"product": "basket", "spot": [1, 2], "correlation": 0}
CASH = {"cash_dividends": "0.5:1"}
HESTON = {"model": "heston", "vol": None, "v0": 0.04, "kappa": 1, "theta": 0.04, "xi": 0.5, "rho": 0}
AMERICAN = {"exercise": "american"}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"rate": None}, "rate is missing"),
        ({"rate": 5}, "rate = 5.*percentage"),
        ({"spot": 0}, "spot = 0"),
        ({"strike": True}, "strike = True"),
        ({"strike": 10**400}, "strike"),
        ({"spot": [100, 100], "correlation": 0}, "spot has 2 entries.*best_of"),
        ({"vol": "1:0.3|2:0.2"}, "vol.*falls at the pillar 2"),
        ({"rate": "2:0.01|1:0.02"}, "rate.*times must rise"),
        ({"exercise_times": 4}, "exercise_times.*bermudan"),
        ({"exercise": "bermudan"}, "exercise_times is missing"),
        ({"exercise": "bermudan", "exercise_times": 10**9}, "exercise_times.*100,000"),
        ({"type": "forward"} | AMERICAN, "exercise.*forward"),
        ({"product": "asian", "strike_type": "floating"}, "strike = 100"),
        ({"product": "asian", "past_fixings": [99]}, "past_fixings"),
        ({"product": "digital", "type": "forward"}, "type"),
        ({"product": "swaption"}, "product.*vanilla"),
        (TWO | {"weights": [1]}, "weights has 1"),
        (TWO | {"spot": [1] * 1001}, "spot.*1,000"),
        (
            TWO | {"spot": [1, 1, 1], "correlation": [[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]]},
            "correlation.*definite",
        ),
        (HESTON | {"vol": 0.2}, "vol does not belong to the model heston"),
        ({"volatility": 0.2}, "two columns for vol"),
        ({"divident": 0.02}, "did you mean dividend"),
        ({"method": "tree", "paths": 100}, "paths does not belong to the method tree"),
        ({"paths": 100.5}, "paths.*whole"),
        ({"degree": 2}, "degree applies only to early exercise"),
        ({"scheme": "riemann"}, "scheme applies only"),
        (TWO | AMERICAN | {"spot": [1] * 50, "training_paths": 2**26}, "training_paths.*GiB"),
        (TWO | {"spot": [1] * 100, "exercise": "bermudan", "exercise_times": 10**5}, "dates x assets"),
        ({"inner_paths": 64} | AMERICAN, "inner_paths.*upper_bound"),
        ({"sampler": "sobol", "steps": 30_000}, "sobol.*21,201"),
        ({"method": "analytic"} | AMERICAN, "Methods that apply: pde, tree, quantization, mc"),
        ({"method": "analytic"} | CASH, "cash_dividends"),
        ({"method": "quantization"} | CASH, "cash_dividends"),
        ({"method": "pde", "product": "asian"} | CASH, "cash_dividends"),
        ({"method": "tree"} | TWO | CASH, "cash_dividends"),
        ({"method": "tree"} | HESTON, "heston"),
        ({"method": "tree"} | TWO | {"vol": "1:0.2"}, "curve"),
        (
            {
                "method": "analytic",
                "product": "barrier",
                "barrier": 80,
                "barrier_type": "down_in",
                "rate": "0.5:0.01|1:0.02",
            },
            "curve",
        ),
        ({"spot": 1e308, "maturity": 900, "dividend": -1}, "not a finite number"),
        ({"spot": 1e60, "dtype": "float32", "paths": 100}, "not a finite number"),
    ],
)
def test_refusals(changes, message):
    good, bad = gp.price_book([TRADE, TRADE | changes])
    assert good.price > 0
    assert bad.price is None
    assert re.match(f"row 2: .*{message}", bad.error), bad.error


def test_objects_are_frozen_comparable_and_copied_in():
    spots = np.array([100.0, 90.0])
    market = gp.BlackScholes(spot=spots, vol=np.float32(0.25), rate=gp.Curve([1], [0.02]), correlation=np.eye(2))
    spots[0] = 1
    assert market.spot == (100, 90)
    assert {market} == {pickle.loads(pickle.dumps(market))}
    with pytest.raises(ValueError, match="frozen"):
        market.spot = 1
    with pytest.raises(gp.InputError, match="did you mean strike"):
        gp.Vanilla(type="call", strik=1, maturity=1)
    with pytest.raises(gp.InputError, match="product"):
        gp.price(market, market)


def test_the_public_names():
    assert all(getattr(gp, name).__doc__ for name in gp.__all__)
    stub = Path(gp.__file__).with_suffix(".pyi").read_text()
    assert sorted(re.findall(r" as (\w+)", stub)) == sorted(gp.__all__)


odd_trades = st.fixed_dictionaries(
    {
        "type": st.sampled_from(["call", "put"]),
        "strike": st.sampled_from([0, 1e-3, 100, 1e5]),
        "maturity": st.sampled_from([0, 1e-12, 1e-4, 1, 40]),
        "spot": st.just(100),
        "vol": st.sampled_from([0, 1e-12, 1e-4, 0.3, 2]),
        "rate": st.sampled_from([-0.05, 0, 0.3]),
        "dividend": st.sampled_from([0, 0.3]),
    }
)
odd_products = st.sampled_from(
    [
        {},
        {"product": "digital"},
        {"product": "asian"},
        {"product": "asian", "average": "geometric", "fixings": 3},
        {"product": "barrier", "barrier": 100.0001, "barrier_type": "up_out", "rebate": 1},
        {"product": "barrier", "barrier": 1e-3, "barrier_type": "down_in"},
        {"product": "worst_of", "spot": [100, 100], "correlation": -1},
        {"exercise": "bermudan", "exercise_times": 3},
    ]
)


@settings(max_examples=120)
@given(odd_trades, odd_products, st.sampled_from([{}, {"paths": 256}]))
def test_extreme_but_valid_trades_get_a_finite_price(trade, product, method):
    [result] = gp.price_book([trade | product | method])
    assert result.error is None
    assert math.isfinite(result.price)
    assert result.price >= -4 * (result.stderr or 0) - 1e-9
