"""The fit stays smooth and bounded on noisy quotes, and figures on hard surfaces are those of the quotes."""

import numpy as np
import pytest

import gpupricer as gp
from bench.smile_surface import QUOTED_GREEKS, misses_at_random_quote, random_quote, surface
from gpupricer.methods.smile.smoothing import Smile, smoothed
from tests.truth import SIGMAS, assert_within_error, black_scholes, call_greeks

BASIS_POINT = 1e-4
TIMES, STRIKES = np.array([0.25, 0.5, 1.0]), np.linspace(70, 130, 41)
TRUE = np.array(surface(TIMES, STRIKES).vols)
SHARP = gp.LocalVol(
    spot=100, rate=0.03, vol=gp.Surface([0.1], range(94, 107, 2), [np.array([23, 20, 18, 17, 18, 20, 23]) / 100])
)


def market(vols):
    return gp.LocalVol(spot=100, rate=0, vol=gp.Surface(TIMES, STRIKES, vols))


def local_vols(model):
    fit = gp.fit_surface(model)
    return np.array([fit.local_vol(time, np.linspace(80, 120, 81)) for time in TIMES])


def test_smooth_quotes_are_met_to_a_tenth_of_a_basis_point():
    fit = gp.fit_surface(market(TRUE))
    assert np.abs(fit.moves).max() < 0.1 * BASIS_POINT
    assert not fit.stale


def test_a_stale_quote_is_named_and_bends_nothing():
    vols = TRUE.copy()
    vols[1, 15] += 0.02
    assert gp.fit_surface(market(vols)).stale == [(0.5, STRIKES[15])]
    np.testing.assert_allclose(local_vols(market(vols)), local_vols(market(TRUE)), rtol=0.01)
    [warning] = gp.price(gp.Vanilla(type="put", strike=90, maturity=0.5), market(vols)).warnings
    assert "left them out" in warning
    assert "-200 bp at time 0.5, strike 92.5" in warning


@pytest.mark.parametrize("seed", range(3))
def test_noisy_quotes_give_nearly_the_true_local_vol(seed):
    noisy = TRUE + np.random.default_rng(seed).uniform(-30, 30, TRUE.shape) * BASIS_POINT
    assert abs(np.log(local_vols(market(noisy)) / local_vols(market(TRUE)))).max() < 0.25


def test_the_local_vol_has_a_curvature_with_no_jump():
    spots = np.linspace(60, 160, 20_001)
    curvature = np.diff(gp.fit_surface(SHARP).local_vol(0.1, spots), 2)
    assert abs(np.diff(curvature)).max() < 0.02 * abs(curvature).max()


@pytest.mark.parametrize("seed", range(3))
def test_a_fit_to_spreads_stays_inside_them_and_is_met_again(seed):
    half_spreads = np.full(TRUE.shape, 40 * BASIS_POINT)
    mids = TRUE + half_spreads * np.random.default_rng(seed).uniform(-0.5, 0.5, TRUE.shape)
    mids[2, 30] += 0.05
    fit = smoothed(
        [Smile(time, STRIKES, *each) for time, *each in zip(TIMES, mids, half_spreads, strict=True)], 100, 0, 0, None
    )
    assert np.argwhere(fit.is_stale).tolist() == [[2, 30]]
    assert (abs(fit.vols - mids) < half_spreads)[~np.array(fit.is_stale)].all()
    assert np.sqrt(np.mean((fit.vols - TRUE) ** 2)) < 0.2 * half_spreads.min()
    model = gp.LocalVol(spot=100, rate=0, vol=fit.surface)
    assert np.nanmax(abs(np.array(gp.fit_surface(model).moves, float))) < BASIS_POINT
    assert abs(np.log(local_vols(model) / local_vols(market(TRUE)))).max() < 0.15


@pytest.mark.parametrize("method", ["pde", pytest.param("mc", marks=pytest.mark.slow)])
def test_sharp_wings_are_repriced(method):
    terms, result = (
        (100, 106, 0.1, 0.23, 0.03, 0),
        gp.price(gp.Vanilla(type="call", strike=106, maturity=0.1), SHARP, method),
    )
    # No result warns of a smaller move.
    allowed = 3 * BASIS_POINT * call_greeks(*terms)["vega"] + SIGMAS * (result.stderr or 0) + (result.bias or 0)
    assert result.price == pytest.approx(black_scholes("call", *terms), abs=allowed)


@pytest.mark.slow
def test_greeks_on_sharp_wings_come_from_bumps_and_say_so():
    result = gp.price(gp.Vanilla(type="call", strike=102, maturity=0.1), SHARP, gp.MonteCarlo(paths=2**17), greeks=True)
    assert any("bends sharply" in warning and "%" in warning for warning in result.warnings)
    for name in QUOTED_GREEKS:
        assert (
            abs(result.greeks[name] - call_greeks(100, 102, 0.1, 0.18, 0.03, 0)[name])
            < SIGMAS * result.greeks_stderr[name]
        )


@pytest.mark.parametrize("seed", [0, 50, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 30))])
def test_the_grid_has_blacks_figures_at_a_random_quote(seed):
    """Seed 50 has a far strike, where a cell of the grid is wider than the spot's bump."""
    model, call, vol = random_quote(np.random.default_rng(seed))
    terms, result = (
        (model.spot, call.strike, call.maturity, vol, model.rate, model.dividend),
        gp.price(call, model, greeks=True),
    )
    assert result.price == pytest.approx(black_scholes("call", *terms), abs=1e-5 * model.spot)
    for name in QUOTED_GREEKS:
        assert result.greeks[name] == pytest.approx(call_greeks(*terms)[name], rel=0.002), name


@pytest.mark.slow
def test_error_bars_cover_blacks_figures_at_random_quotes():
    misses = np.array([misses_at_random_quote(seed, gp.MonteCarlo(paths=2**16)) for seed in range(100)])
    # The root mean square of so many normals has a standard error of 0.07.
    np.testing.assert_allclose(np.sqrt((misses**2).mean(axis=0)), 1, atol=SIGMAS * 0.07)


@pytest.mark.slow
def test_a_far_calls_greeks_lose_the_bias_of_their_steps():
    strikes = np.arange(75, 126, 5.0)
    model = gp.LocalVol(spot=100, rate=0.03, vol=surface(np.array([0.1, 0.25]), strikes, 0.18, -0.8, 1.1))
    call, terms = gp.Vanilla(type="call", strike=115, maturity=0.25), (100, 115, 0.25, model.vol.vols[1][8], 0.03, 0)
    free, fixed = (gp.price(call, model, gp.MonteCarlo(**steps), greeks=True) for steps in ({}, {"steps": 32}))
    assert_within_error(free, black_scholes("call", *terms), free.bias)
    for name in ("delta", "vega"):
        truth = call_greeks(*terms)[name]
        assert abs(free.greeks[name] - truth) < SIGMAS * free.greeks_stderr[name] < 0.15 * truth
        assert abs(fixed.greeks[name] - truth) > SIGMAS * fixed.greeks_stderr[name]
