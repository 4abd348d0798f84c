"""Identities and bounds that hold for every trade."""

import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gpupricer as gp
from tests.truth import SIGMAS

# With no control, which is fitted product by product, an identity holds path by path.
PATHWISE = gp.MonteCarlo(paths=2048, control_variate=False)
methods = st.sampled_from([gp.Analytic(), PATHWISE])
markets = st.builds(
    gp.BlackScholes,
    spot=st.just(100.0),
    vol=st.floats(0.01, 0.9),
    rate=st.floats(-0.03, 0.12),
    dividend=st.floats(-0.02, 0.08),
)
terms = st.fixed_dictionaries(
    {"type": st.sampled_from(["call", "put"]), "strike": st.floats(50, 160), "maturity": st.floats(0.05, 5)}
)
sides = st.sampled_from([("down", -1), ("up", 1)])
distances = st.floats(0.001, 0.6)


def price(*arguments):
    return gp.price(*arguments).price


def two_assets(market, correlation):
    return market.replace(spot=[100, 93], vol=[market.vol, 0.25], correlation=correlation)


@given(markets, terms, sides, distances, methods)
def test_in_plus_out_is_the_vanilla(market, terms, side, distance, method):
    barrier = 100 * math.exp(side[1] * distance)
    halves = [
        price(gp.Barrier(**terms, barrier=barrier, barrier_type=f"{side[0]}_{kind}"), market, method)
        for kind in ("in", "out")
    ]
    assert min(halves) >= 0
    assert sum(halves) == pytest.approx(price(gp.Vanilla(**terms), market, method), abs=1e-9)


@given(markets, terms, sides, distances, distances, methods)
def test_a_further_barrier_knocks_out_less(market, terms, side, near, more, method):
    prices = [
        price(
            gp.Barrier(**terms, barrier=100 * math.exp(side[1] * distance), barrier_type=f"{side[0]}_out"),
            market,
            method,
        )
        for distance in (near, near + more)
    ]
    assert prices[0] <= prices[1] + 1e-10


@settings(max_examples=30)
@given(markets, terms, sides, distances)
def test_the_barrier_formula_and_the_bridge_agree_with_a_rebate(market, terms, side, distance):
    option = gp.Barrier(**terms, barrier=100 * math.exp(side[1] * distance), barrier_type=f"{side[0]}_out", rebate=20)
    simulated = gp.price(option, market, gp.MonteCarlo(paths=2**16))
    # An outcome so rare that five paths should have met it may be missed, and the error bar then knows nothing of it.
    assert abs(simulated.price - price(option, market)) <= SIGMAS * simulated.stderr + 5 / 2**16 * option.rebate


@given(markets, terms, st.floats(-1, 1), st.sampled_from([gp.BestOf, gp.WorstOf, gp.Basket, gp.Asian]))
def test_call_less_put_is_the_forward(market, terms, correlation, kind):
    extra, market = ({"fixings": 5}, market) if kind is gp.Asian else ({}, two_assets(market, correlation))
    call, put, forward = (
        price(kind(**terms | extra | {"type": type}), market, PATHWISE) for type in ("call", "put", "forward")
    )
    assert call - put == pytest.approx(forward, abs=1e-9)


@settings(max_examples=30)
@given(
    markets,
    terms,
    st.sampled_from([1e-7, 1e5]),
    st.sampled_from([gp.MonteCarlo(paths=2048), gp.Tree(steps=40, lattice="centred")]),
)
def test_prices_scale_with_spot_and_strike(market, terms, scale, method):
    option = gp.Vanilla(**terms, exercise="bermudan", exercise_times=4)
    scaled = price(option.replace(strike=scale * option.strike), market.replace(spot=scale * 100), method)
    assert scaled / scale == pytest.approx(price(option, market, method), rel=1e-6, abs=1e-9)


@given(markets, terms, st.floats(-1, 1), st.sampled_from(["call", "put", "forward"]))
def test_the_best_of_lies_within_its_bounds(market, terms, correlation, type):
    option, market = gp.BestOf(**terms | {"type": type}), two_assets(market, correlation)
    low, high = gp.best_of_bounds(option, market)
    assert low - 1e-9 <= price(option, market) <= high + 1e-9


def test_identical_assets_reach_the_bounds():
    market = gp.BlackScholes(spot=[1, 1], vol=0.3, rate=0.02, correlation=1)
    for type, end in (("forward", 0), ("put", 1)):
        option = gp.BestOf(type=type, strike=1, maturity=1.5)
        assert price(option, market) == pytest.approx(gp.best_of_bounds(option, market)[end], abs=1e-12)


@settings(max_examples=10)
@given(markets, terms)
def test_more_rights_are_worth_more(market, terms):
    european, bermudan, american = (
        price(gp.Vanilla(**terms, **exercise), market)
        for exercise in ({}, {"exercise": "bermudan", "exercise_times": 3}, {"exercise": "american"})
    )
    assert european - 1e-9 <= bermudan <= american + 1e-3


@settings(max_examples=10)
@given(markets, terms)
def test_an_arithmetic_average_is_above_the_geometric_one(market, terms):
    arithmetic, geometric = (
        price(gp.Asian(**terms, average=average), market) for average in ("arithmetic", "geometric")
    )
    assert (arithmetic - geometric) * (1 if terms["type"] == "call" else -1) >= -1e-5
