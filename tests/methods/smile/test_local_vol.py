"""A local vol reprices its quotes, on the grid and along paths, and its risks are those of the quotes."""

import numpy as np
import pytest

import gpupricer as gp
from tests.methods.smile.surfaces import SKEW, STRIKES, SX5E, TIMES, quotes_of, skewed
from tests.truth import SIGMAS, assert_within_error, black_scholes, call_greeks

BASIS_POINT = 1e-4
# The first holds an arbitrage, and the second so nearly does that only a spike in the local vol would meet it.
STALE = [(4.778, 1829.15), (3.781, 2845.34)]
CASH = {"cash_dividends": {"times": [0.3, 0.8], "values": [2, 3]}, "rate": {"times": [0.5, 2], "values": [0.01, 0.04]}}
CALL = gp.Vanilla(type="call", strike=110, maturity=1)
CALL_VOL = SKEW.vol.vols[2][5]
CALL_GREEKS = call_greeks(100, 110, 1, CALL_VOL, 0.02, 0.01)


def misses_on_grid(model, quotes):
    """In vol, to first order."""
    market = model.spot, model.rate, model.dividend
    fields = {"model": "local_vol", "type": "call", "method": "pde"} | dict(model)
    results = gp.price_book([fields | {"strike": strike, "maturity": time} for _, _, time, strike, _ in quotes])
    return np.array(
        [
            (result.price - black_scholes("call", *terms)) / call_greeks(*terms)["vega"]
            for result, (_, _, time, strike, vol) in zip(results, quotes, strict=True)
            for terms in [(market[0], strike, time, vol, *market[1:])]
        ]
    )


@pytest.mark.slow
def test_the_grid_reprices_market_quotes():
    misses = abs(misses_on_grid(SX5E, [quote for quote in quotes_of(SX5E.vol) if quote[2:4] not in STALE]))
    assert misses.mean() < BASIS_POINT
    # A quote that is missed by more is called stale.
    assert misses.max() < 10 * BASIS_POINT


def test_an_arbitrage_is_left_out_and_named():
    fit = gp.fit_surface(SX5E)
    moved = {quote[2:4] for quote in quotes_of(SX5E.vol) if abs(fit.moves[quote[0]][quote[1]]) > 10 * BASIS_POINT}
    assert moved == set(fit.stale) == set(STALE)
    for time, vols in zip(fit.surface.times, fit.surface.vols, strict=True):
        quoted = [(strike, vol) for strike, vol in zip(fit.surface.strikes, vols, strict=True) if vol]
        prices = [black_scholes("call", SX5E.spot, strike, time, vol, 0) for strike, vol in quoted]
        assert np.diff(np.diff(prices) / np.diff([strike for strike, _ in quoted])).min() > 0
    left_out, moved = gp.price(gp.Vanilla(type="call", strike=2800, maturity=5), SX5E).warnings
    assert "at time 4.778, strike 1829.15" in left_out
    assert "the fit moved some" in moved
    assert not gp.price(gp.Vanilla(type="call", strike=2800, maturity=0.75), SX5E).warnings


def test_variance_that_falls_with_time_is_reported():
    model = gp.LocalVol(spot=100, rate=0, vol=gp.Surface([1, 2], [90, 100, 110], [[0.3] * 3, [0.2] * 3]))
    assert np.min(gp.fit_surface(model).surface.vols[1]) > 0.3 / 2**0.5 - BASIS_POINT
    assert "arbitrage" in gp.price(CALL.replace(maturity=2), model).warnings[0]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_random_surfaces_are_repriced(seed):
    rng = np.random.default_rng(seed)
    surface = skewed(rng.uniform(0.12, 0.6), rng.uniform(-0.8, 0.3), rng.uniform(0.2, 1))
    model = gp.LocalVol(spot=rng.uniform(90, 110), rate=rng.uniform(-0.01, 0.06), dividend=0.02, vol=surface)
    near = [
        quote for quote in quotes_of(surface) if abs(np.log(quote[3] / model.spot)) < 2 * quote[4] * quote[2] ** 0.5
    ]
    assert abs(misses_on_grid(model, near)).max() < 3 * BASIS_POINT


@pytest.mark.slow
@pytest.mark.parametrize(("time", "strike"), [(0.101, 2642.11), (0.523, 3048.58), (1.769, 2337.39), (3.781, 2845.34)])
def test_paths_agree_with_the_grid_on_market_quotes(time, strike):
    call = gp.Vanilla(type="call", strike=strike, maturity=time)
    result, on_grid = (gp.price(call, SX5E, method) for method in ("mc", "pde"))
    assert_within_error(result, on_grid.price)


@pytest.mark.parametrize(
    "product",
    [
        CALL,
        pytest.param(CALL.replace(type="put", exercise="american"), marks=pytest.mark.slow),
        pytest.param(
            gp.Barrier(type="put", strike=100, maturity=1.5, barrier=80, barrier_type="down_in"), marks=pytest.mark.slow
        ),
    ],
)
@pytest.mark.parametrize("more", [{}, pytest.param(CASH, marks=pytest.mark.slow)])
def test_a_flat_surface_is_black_scholes(product, more):
    flat = SKEW.replace(vol=gp.Surface([0.5, 1], [70, 100, 130], [[0.25] * 3] * 2), **more)
    plain = gp.price(product, gp.BlackScholes(**dict(flat) | {"vol": 0.25}), greeks=True)
    result = gp.price(product, flat, greeks=True)
    assert result.price == pytest.approx(plain.price, abs=1e-3)
    assert result.greeks == pytest.approx(plain.greeks, rel=5e-3)


@pytest.mark.slow
def test_quotes_are_repriced_with_curves_and_cash_dividends():
    model = SKEW.replace(**CASH)
    truth = gp.price(CALL, gp.BlackScholes(**dict(model) | {"vol": CALL_VOL})).price
    assert gp.price(CALL, model, "pde").price == pytest.approx(truth, abs=CALL_GREEKS["vega"] * BASIS_POINT)
    assert_within_error(gp.price(CALL, model, "mc"), truth)


@pytest.mark.slow
@pytest.mark.parametrize(("strike", "maturity"), [(110, 1), (100, 0.25), (80, 0.5)])
def test_a_quoted_vanilla_has_blacks_greeks_on_the_grid(strike, maturity):
    """The spot is on a strike, where a fit is least smooth."""
    row, column = list(TIMES).index(maturity), list(STRIKES).index(strike)
    truth = call_greeks(100, strike, maturity, SKEW.vol.vols[row][column], 0.02, 0.01)
    result = gp.price(CALL.replace(strike=strike, maturity=maturity), SKEW, greeks=True, sensitivities=True)
    for name in ("delta", "gamma", "vega", "rho"):
        assert result.greeks[name] == pytest.approx(truth[name], rel=0.01), name
    vegas = np.zeros((len(TIMES), len(STRIKES)))
    vegas[row, column] = truth["vega"]
    np.testing.assert_allclose(result.sensitivities["vol"], vegas, atol=0.01 * truth["vega"])


@pytest.mark.slow
def test_a_quoted_vanilla_has_blacks_vega_along_paths():
    result = gp.price(CALL, SKEW, gp.MonteCarlo(paths=2**18), greeks=True, sensitivities=True)
    for name in ("delta", "gamma", "vega", "rho"):
        assert abs(result.greeks[name] - CALL_GREEKS[name]) < SIGMAS * result.greeks_stderr[name], name
    by_expiry = np.sum(result.sensitivities["vol"], axis=1)
    np.testing.assert_allclose(by_expiry, [0, 0, CALL_GREEKS["vega"], 0], atol=0.01 * CALL_GREEKS["vega"])
    assert by_expiry.sum() == pytest.approx(result.greeks["vega"], rel=0.01)


@pytest.mark.slow
def test_greeks_on_market_quotes_are_the_grids():
    call = gp.Vanilla(type="call", strike=3251.82, maturity=3.781)
    result = gp.price(call, SX5E, gp.MonteCarlo(paths=2**16), greeks=True, sensitivities=True)
    for name, truth in gp.price(call, SX5E, greeks=True).greeks.items():
        assert abs(result.greeks[name] - truth) < SIGMAS * result.greeks_stderr[name], name
    assert result.greeks_stderr["delta"] < 0.01 * result.greeks["delta"]
    assert [vega is None for vega in result.sensitivities["vol"][0]] == [vol is None for vol in SX5E.vol.vols[0]]


@pytest.mark.slow
@pytest.mark.parametrize(
    "product",
    [
        gp.Digital(type="put", strike=85, maturity=1.5),
        gp.Barrier(type="call", strike=100, maturity=1, barrier=125, barrier_type="up_out", rebate=1),
        gp.Barrier(type="put", strike=100, maturity=2, barrier=70, barrier_type="down_in", monitoring=24),
        gp.Touch(maturity=1, barrier=[75, 125], barrier_type="double_in", paid="at_hit"),
        gp.Vanilla(type="put", strike=105, maturity=1, exercise="bermudan", exercise_times=8),
    ],
)
@pytest.mark.parametrize("sampler", ["pseudo", "sobol"])
def test_paths_agree_with_the_grid(product, sampler):
    result = gp.price(product, SKEW, gp.MonteCarlo(paths=2**17, sampler=sampler))
    assert_within_error(result, gp.price(product, SKEW, "pde").price)


@pytest.mark.slow
def test_each_of_several_assets_keeps_its_own_smile():
    other = skewed(0.35, -0.3)
    model = SKEW.replace(spot=[100, 100], vol=[SKEW.vol, other], correlation=0.5)
    second = gp.Basket(type="put", strike=80, maturity=1, weights=[0, 1])
    result = gp.price(second, model, gp.MonteCarlo(paths=2**17), sensitivities=True)
    terms = 100, 80, 1, other.vols[2][2], 0.02, 0.01
    assert_within_error(result, black_scholes("put", *terms))
    vegas = np.sum(result.sensitivities["vol"], axis=(1, 2))
    np.testing.assert_allclose(vegas, [0, call_greeks(*terms)["vega"]], atol=0.3)


@pytest.mark.slow
def test_a_fit_can_be_drawn(tmp_path):
    fit = gp.fit_surface(SKEW, plot=tmp_path / "fit.png")
    assert (tmp_path / "fit.png").stat().st_size > 10_000
    assert (np.diff(fit.local_vol(1.0, [80, 90, 100])) < 0).all()
