"""Stochastic local vol, against the quotes that it must reprice, the models at its two ends, and QuantLib."""

import math
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import chi2

import gpupricer as gp
from bench.smile_surface import surface
from gpupricer.backends import runner
from gpupricer.montecarlo.dynamics import particles

MARKET = {"spot": 100.0, "rate": 0.02}
VARIANCE = {"v0": 0.04, "kappa": 1.5, "theta": 0.05, "xi": 0.35, "rho": -0.65}
SMILE = surface(np.array([0.5, 1.0]), np.array([60, 75, 90, 100, 115, 130, 150.0]))
MODEL = gp.StochasticLocalVol(**MARKET, **VARIANCE, vol=SMILE)
PUT = gp.Vanilla(type="put", strike=90, maturity=1)
AT_QUOTE = gp.BlackScholes(**MARKET, vol=SMILE.vols[1][2])
BARRIER = gp.Barrier(type="call", strike=100, maturity=1, barrier=130, barrier_type="up_out")
FEW = gp.MonteCarlo(paths=2**14)
SIGMAS = 4.5


def assert_near(found, truth, allowed=0.0):
    assert found.stderr < 0.005 * truth
    assert abs(found.price - truth) < SIGMAS * found.stderr + found.bias + allowed
    assert not found.warnings


def quotes_of(model, times, strikes):
    """Those within three standard deviations."""

    def vol(time, strike):
        if abs(math.log(strike / 100)) > 3 * 0.22 * math.sqrt(time):
            return None
        option = gp.Vanilla(type="put" if strike < 100 else "call", strike=strike, maturity=time)
        return gp.implied_vol(option, AT_QUOTE, gp.price(option, model).price)

    return gp.Surface(times, strikes, [[vol(time, strike) for strike in strikes] for time in times])


def test_a_european_takes_the_local_vols_grid_and_nothing_else_does():
    found = gp.price(PUT, MODEL)
    assert (found.method, found.price) == ("pde", pytest.approx(gp.price(PUT, AT_QUOTE).price, abs=2e-3))
    american, quanto = PUT.replace(exercise="american"), MODEL.replace(fx_vol=0.1, fx_correlation=0.5)
    for product, model in ((BARRIER, MODEL), (american, MODEL), (PUT, quanto)):
        for method in ("analytic", "pde", "tree", "quantization"):
            with pytest.raises(gp.InputError, match="apply: mc"):
                gp.price(product, model, method)


@pytest.mark.parametrize(("name", "value"), [("mixing", -0.1), ("mixing", 50), ("v0", 0), ("theta", 0), ("rho", -65)])
def test_a_parameter_out_of_range_is_named(name, value):
    with pytest.raises(gp.InputError, match=name):
        MODEL.replace(**{name: value})


@pytest.mark.slow
def test_with_no_mixing_it_is_the_local_vol():
    truth = gp.price(BARRIER, gp.LocalVol(**MARKET, vol=SMILE), "pde")
    assert_near(gp.price(BARRIER, MODEL.replace(mixing=0)), truth.price, truth.details.error)


@pytest.mark.slow
def test_on_hestons_own_smile_it_is_heston():
    """The local vol of that smile gives this barrier a price that is plainly lower."""
    heston, times = gp.Heston(**MARKET, **VARIANCE), [0.04, 0.08, 0.16, 0.25, 0.375, 0.5, 0.625, 0.75, 0.875, 1]
    smile, truth = quotes_of(heston, times, list(range(50, 155, 5))), gp.price(BARRIER, heston, "pde")
    found = gp.price(BARRIER, MODEL.replace(vol=smile))
    assert_near(found, truth.price, truth.details.error)
    assert gp.price(BARRIER, gp.LocalVol(**MARKET, vol=smile)).price < truth.price - 2 * SIGMAS * found.stderr


@pytest.mark.slow
def test_a_barrier_has_quantlibs_price():
    from bench.peers.quantlib_slv import Market

    market = Market(MODEL)
    coarse, fine = (market.price(BARRIER, market.by_forward_equation(size), size) for size in (71, 141))
    assert_near(gp.price(BARRIER, MODEL), fine, abs(fine - coarse))


@pytest.mark.slow
@pytest.mark.parametrize("mixing", [0.5, 1])
def test_fresh_paths_reprice_an_indexs_quotes(mixing):
    """With the variance that fits them best, which is far from Feller's condition."""
    quotes, spot = gp.Surface.read(Path(__file__).parents[1] / "data" / "sx5e.csv"), 2772.7
    model = gp.calibrate(quotes, "slv", spot=spot, rate=0, mixing=mixing).model.replace(vol=quotes)
    times, plain, misses = [time for time in quotes.times if time < 3], gp.BlackScholes(spot=spot, rate=0, vol=0.2), []
    for time, vols in zip(times, quotes.vols, strict=False):
        spots = gp.simulate(model, [time], 2**20).ravel()
        for strike, vol in zip(quotes.strikes, vols, strict=True):
            if vol and abs(math.log(strike / spot)) < 2 * vol * math.sqrt(time):
                option = gp.Vanilla(type="call" if strike > spot else "put", strike=strike, maturity=time)
                price = np.maximum(np.sign(strike - spot) * (spots - strike), 0).mean()
                misses.append(abs(gp.implied_vol(option, plain, float(price)) - vol))
    assert len(misses) == 112
    assert np.mean(misses) < 5e-4


@pytest.mark.slow
def test_a_quoted_option_has_blacks_risks():
    """So they go through the fit. With the leverage held, the variance's fields would move its price."""
    found = gp.price(PUT, MODEL, "mc", greeks=True, sensitivities=True)
    truth = gp.price(PUT, AT_QUOTE, greeks=True).greeks
    for name in ("delta", "gamma", "vega", "rho"):
        assert abs(found.greeks[name] - truth[name]) < SIGMAS * found.greeks_stderr[name] < 0.25 * abs(truth[name])
    vegas = np.zeros((2, 7))
    vegas[1, 2] = truth["vega"]
    assert (abs(found.sensitivities["vol"] - vegas) < SIGMAS * np.array(found.sensitivities_stderr["vol"])).all()
    in_heston = gp.price(PUT, gp.Heston(**MARKET, **VARIANCE), sensitivities=True).sensitivities
    for name in ("v0", "theta", "rho"):
        assert abs(found.sensitivities[name]) < SIGMAS * found.sensitivities_stderr[name] < abs(in_heston[name]), name


@pytest.mark.slow
def test_the_error_bar_takes_in_the_leverages_noise():
    """On Sobol's points that noise is most of the error."""
    method, seeds = gp.MonteCarlo(paths=2**16, sampler="sobol"), 40
    results = [gp.price(PUT, MODEL, method.replace(seed=seed)) for seed in range(seeds)]
    prices, errors = np.transpose([(each.price, each.stderr) for each in results])
    low, high = chi2.ppf([1e-4, 1 - 1e-4], seeds - 1) / (seeds - 1)
    assert low < prices.var(ddof=1) / np.mean(errors**2) < high
    assert abs(prices.mean() - gp.price(PUT, AT_QUOTE).price) < SIGMAS * prices.std(ddof=1) / math.sqrt(seeds)
    assert np.median([each.degrees_of_freedom for each in results]) < 2 * particles.SYSTEMS


@pytest.mark.slow
def test_a_cash_flows_error_bar_takes_it_in_too():
    method, seeds = gp.MonteCarlo(paths=2**17, steps=16), 24
    rows = [gp.price(PUT, MODEL, method.replace(seed=seed), cash_flows=True).cash_flows[0] for seed in range(seeds)]
    amounts, errors = np.transpose([(row["amount"], row["amount_stderr"]) for row in rows])
    held = gp.price(PUT, MODEL.replace(mixing=0), method, cash_flows=True).cash_flows[0]["amount_stderr"]
    assert errors.mean() > 1.02 * held
    assert amounts.var(ddof=1) / np.mean(errors**2) < chi2.isf(1e-4, seeds - 1) / (seeds - 1)


@pytest.mark.slow
def test_a_variance_too_wild_for_the_surface_draws_a_warning():
    found = gp.price(BARRIER, MODEL.replace(xi=3, rho=-0.95, kappa=0.5), FEW)
    assert any("does not reprice" in warning and " bp at time" in warning for warning in found.warnings)


@pytest.mark.slow
def test_a_fit_is_fused_and_trades_on_one_market_share_it(monkeypatch):
    monkeypatch.setattr(runner, "run_eagerly", None)
    particles._fit.cache_clear()
    gp.price(BARRIER, MODEL, FEW)
    monkeypatch.setattr(particles, "_run", None)
    assert gp.price(gp.Asian(type="put", strike=95, maturity=0.9, fixings=5), MODEL, FEW).price > 0


@pytest.mark.slow
def test_a_calibration_has_the_local_vols_surface_and_hestons_variance():
    smile = quotes_of(gp.Heston(**MARKET, **VARIANCE), [0.25, 0.5, 1], [70, 80, 90, 100, 110, 120])
    fitted = gp.calibrate(smile, "slv", **MARKET, mixing=0.6, kappa=1.5).model
    assert (fitted.vol, fitted.mixing) == (gp.calibrate(smile, **MARKET).model.vol, 0.6)
    assert {name: getattr(fitted, name) for name in VARIANCE} == pytest.approx(VARIANCE, rel=0.01)
