"""Grids against formulas and simulation, in their corners, and in what they refuse."""

import numpy as np
import pytest

import gpupricer as gp

MARKET = gp.BlackScholes(spot=100, vol=0.25, rate=0.04, dividend=0.01)
HESTON = gp.Heston(spot=100, rate=0.03, v0=0.05, kappa=1.5, theta=0.04, xi=0.6, rho=-0.7)
PUT = gp.Vanilla(type="put", strike=100, maturity=1)
AMERICAN = PUT.replace(exercise="american")


def random_trades(count, more):
    rng = np.random.default_rng(0)
    for number in range(count):
        maturity, vol = np.exp(rng.uniform(np.log(1 / 52), np.log(5))), rng.uniform(0.1, 0.6)
        deviation = min(vol * maturity**0.5, 0.7)
        trade = {"type": ("call", "put")[number % 2], "strike": 100 * np.exp(rng.uniform(-1, 1) * deviation)}
        trade |= {"maturity": maturity, "spot": 100, "rate": rng.uniform(-0.02, 0.1), "dividend": rng.uniform(0, 0.05)}
        yield trade | more(rng, vol, deviation)


def assert_agree(book, others, tolerance):
    for trade, found, true in zip(book, gp.price_book(book, greeks=True, method="pde"), others, strict=True):
        assert found.price == pytest.approx(true.price, abs=100 * tolerance), trade
        assert found.greeks == pytest.approx(true.greeks, rel=0.01, abs=20 * tolerance), trade


def test_continuous_barriers_match_the_formula():
    def barrier(rng, vol, deviation):
        kind, distance = rng.choice(["down_out", "down_in", "up_out", "up_in"]), rng.uniform(0.01, 2) * deviation
        level = 100 * np.exp(-distance if "down" in kind else distance)
        terms = {"product": "barrier", "barrier": level, "barrier_type": str(kind), "rebate": rng.choice([0.0, 3.0])}
        return terms | {"vol": vol} | ({"type": "forward"} if rng.random() < 0.1 else {})

    book = list(random_trades(80, barrier))
    assert_agree(book, gp.price_book(book, greeks=True, method="analytic"), 1e-6)


def test_heston_europeans_match_the_formula():
    def heston(rng, vol, deviation):
        variance = {"v0": vol**2, "theta": rng.uniform(0.1, 0.5) ** 2, "kappa": rng.uniform(0.3, 5)}
        return variance | {"model": "heston", "xi": rng.uniform(0.1, 1.2), "rho": rng.uniform(-0.95, 0.3)}

    book = list(random_trades(16, heston))
    assert_agree(book, gp.price_book(book, greeks=True, method="analytic"), 2e-5)


@pytest.mark.parametrize(
    "product",
    [
        AMERICAN,
        PUT.replace(type="call", exercise="bermudan", exercise_times=[0.25, 0.5]),
        gp.Barrier(type="call", strike=100, maturity=1, barrier=85, barrier_type="down_out", rebate=1),
        gp.Barrier(type="put", strike=100, maturity=1, barrier=110, barrier_type="up_in", monitoring=4),
    ],
)
def test_heston_with_no_vol_of_vol_is_black_scholes(product):
    carry = {"rate": gp.Curve([0.6, 1], [0.03, 0.04]), "dividend": 0.01, "cash_dividends": gp.Curve([0.5], [3])}
    still = gp.price(product, HESTON.replace(v0=0.0625, theta=0.0625, xi=0, **carry), greeks=True)
    plain = gp.price(product, MARKET.replace(**carry), greeks=True)
    assert (still.method, still.price) == ("pde", pytest.approx(plain.price, abs=1e-3))
    assert still.greeks == pytest.approx(plain.greeks, rel=0.01)


@pytest.mark.parametrize("model", [MARKET, HESTON], ids=["black_scholes", "heston"])
@pytest.mark.parametrize(
    ("product", "times", "amounts"),
    [
        (PUT, [0.3, 1.0], [4, 5]),
        (PUT.replace(strike=20), [0.5], [95]),
        (gp.Digital(type="call", strike=97, maturity=1), [1.0], [3]),
        (gp.Barrier(type="call", strike=90, maturity=1, barrier=92, barrier_type="down_out", monitoring=4), [0.5], [6]),
        (gp.Barrier(type="put", strike=110, maturity=1, barrier=80, barrier_type="down_in", rebate=1), [1.0], [4]),
    ],
    ids=["at maturity", "wiped out", "digital at maturity", "on a monitoring date", "through a barrier at maturity"],
)
def test_awkward_dividends_match_simulation(model, product, times, amounts):
    model = model.replace(cash_dividends=gp.Curve(times, amounts))
    grid, simulated = gp.price(product, model, "pde"), gp.price(product, model, gp.MonteCarlo(paths=2**18))
    assert abs(grid.price - simulated.price) < 4.5 * simulated.stderr


def test_a_call_is_exercised_just_before_a_dividend_at_maturity():
    call, paying = AMERICAN.replace(type="call"), MARKET.replace(dividend=0, cash_dividends=gp.Curve([1.0], [5]))
    european = gp.price(call.replace(exercise="european"), MARKET.replace(dividend=0))
    assert gp.price(call, paying, "pde").price == pytest.approx(european.price, abs=1e-4)


def test_a_bermudan_may_be_exercised_today_only_if_today_is_listed():
    deep = PUT.replace(strike=160, exercise="bermudan", exercise_times=[0, 0.5])
    result = gp.price(deep, MARKET, "pde", greeks=True)
    assert (result.price, result.greeks) == (60, {"delta": -1, "gamma": 0, "vega": 0, "rho": 0, "theta": 0})
    assert result.warnings == []
    assert gp.price(deep.replace(exercise_times=[0.5]), MARKET, "pde").price < 58


@pytest.mark.parametrize("model", [MARKET, gp.Black76(spot=100, vol=0.25, rate=0.06)], ids=["spot", "future"])
@pytest.mark.parametrize("type", ["call", "put"])
def test_the_integral_equation_and_the_grid_agree(model, type):
    product = AMERICAN.replace(type=type)
    boundary, grid = (gp.price(product, model, how, greeks=True) for how in (None, gp.PDE(points=800, steps=200)))
    assert (boundary.method, boundary.price) == ("pde", pytest.approx(grid.price, abs=2e-5))
    assert boundary.greeks == pytest.approx(grid.greeks, rel=1e-3)


def test_americans_by_column_have_the_bits_of_those_priced_alone():
    book = list(random_trades(300, lambda rng, vol, _: {"vol": vol, "exercise": "american"}))
    book[0] |= {"vol": 0.0}
    book[1] |= {"rate": -0.01, "dividend": -0.03}
    results = gp.price_book(book, greeks=True)
    assert [result.method for result in results[:3]] == ["tree", "pde", "pde"]
    for trade, result in list(zip(book, results, strict=True))[1:40]:
        [alone] = gp.price_book([trade], greeks=True)
        assert (alone.price, alone.greeks, alone.details) == (result.price, result.greeks, result.details)


def test_auto_takes_a_grid_only_where_it_is_fused():
    bermudan = PUT.replace(exercise="bermudan", exercise_times=5)
    fused, eager = (gp.price(bermudan, MARKET, backend=gp.get_backend("numpy", fuse=fuse)) for fuse in (True, False))
    assert (fused.method, fused.fused, eager.method) == ("pde", True, "tree")


@pytest.mark.parametrize(
    ("model", "settings", "message"),
    [
        (MARKET.replace(vol=0), gp.PDE(), "vol x sqrt.*Methods that apply: tree"),
        (MARKET.replace(vol=0.001), gp.PDE(), "at least 1/12 of"),
        (MARKET.replace(spot=1e5, cash_dividends=gp.Curve([0.5], [9e4])), gp.PDE(), "at least 1% of the spot"),
        (MARKET, gp.PDE(points=8), "points must be at least 16"),
        (HESTON, gp.PDE(points=5000), "too large, so use fewer points"),
    ],
)
def test_refusals(model, settings, message):
    with pytest.raises(gp.InputError, match=message):
        gp.price(AMERICAN, model, settings)


@pytest.mark.parametrize(
    ("product", "spot", "is_trusted"),
    [
        (AMERICAN, 100, True),
        (AMERICAN, 81.2, False),
        (PUT.replace(strike=128, exercise="bermudan", exercise_times=[1 / 365, 0.25, 0.5]), 107, False),
    ],
)
def test_a_trees_greeks_are_right_or_say_that_they_may_not_be(product, spot, is_trusted):
    market = gp.BlackScholes(spot=spot, vol=0.2, rate=0.05)
    tree, grid = (gp.price(product, market, how, greeks=True) for how in (gp.Tree(steps=600), "pde"))
    assert (tree.greeks == pytest.approx(grid.greeks, rel=0.02)) is is_trusted
    assert any("cannot be trusted" in warning for warning in tree.warnings) is not is_trusted
