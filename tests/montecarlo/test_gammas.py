"""Gammas of payoffs with discontinuities, where no first step can be spread, and figures that are mostly noise."""

import numpy as np
import pytest
from scipy.interpolate import CubicSpline
from scipy.stats import multivariate_normal

import gpupricer as gp
from examples.worst_of_note import MARKET, NOTE
from gpupricer.methods.smile.smoothing import Smile, smoothed
from tests.truth import SIGMAS

VOLS, CORRELATION = np.array([0.2, 0.3]), 0.5


class BothAbove(gp.Product):
    """Pays 1 on each date on which both spots are above 100."""

    times: tuple[float, ...]

    def dates(self):
        return self.times

    def cash_flow(self, xp, state, spots, time):
        return xp.where(xp.min(spots, axis=0) > 100, 1.0, 0.0)

    def payoff(self, xp, state, spots):
        return 0 * spots[0]


def both_above(spots, times):
    normal = multivariate_normal(cov=[[1, CORRELATION], [CORRELATION, 1]], abseps=1e-12, releps=1e-12)
    return sum(normal.cdf((np.log(spots / 100) - 0.5 * VOLS**2 * time) / (VOLS * time**0.5)) for time in times)


@pytest.mark.parametrize(
    "spots", [(101, 102), *(pytest.param(each, marks=pytest.mark.slow) for each in [(104, 101), (85, 90)])]
)
@pytest.mark.slow
def test_gammas_a_day_before_a_date(spots):
    times, spots, bumps = (1 / 365, 0.5, 1.0), np.array(spots, float), 0.02 * np.eye(2)
    flat = [gp.Surface([1], [80, 100, 120], [[vol] * 3]) for vol in VOLS]
    model = gp.LocalVol(spot=spots, vol=flat, rate=0, correlation=CORRELATION)
    result = gp.price(BothAbove(maturity=1, times=times), model, cross_gammas=True)
    corners = [(1, 1), (1, -1), (-1, 1), (-1, -1)]
    truth = np.array(
        [
            [sum(a * b * both_above(spots + a * row + b * column, times) for a, b in corners) for column in bumps]
            for row in bumps
        ]
    ) / (4 * 0.02**2)
    assert (abs(result.cross_gammas - truth) < SIGMAS * np.array(result.cross_gammas_stderr)).all()
    assert np.max(result.cross_gammas_stderr) < 0.1 * abs(truth).max()


@pytest.mark.slow
def test_a_notes_gammas_are_tight_and_match_a_wide_ladder_of_deltas():
    result, spots = gp.price(NOTE, MARKET, greeks=True), np.array(MARKET.spot)
    gammas, errors = (spots**2 * table["gamma"] for table in (result.greeks, result.greeks_stderr))
    assert errors.max() < 0.05 * abs(gammas).max()
    moved = (MARKET.replace(spot=[factor * spots[0], *spots[1:]]) for factor in (0.97, 1.03))
    down, up = (gp.price(NOTE, each, gp.MonteCarlo(paths=2**18, seed=1), sensitivities=True) for each in moved)
    ladder = spots[0] * (up.sensitivities["spot"][0] - down.sensitivities["spot"][0]) / 0.06
    noise = spots[0] * np.hypot(*(each.sensitivities_stderr["spot"][0] for each in (down, up))) / 0.06
    assert abs(gammas[0] - ladder) < SIGMAS * np.hypot(errors[0], noise)


@pytest.mark.slow
def test_a_notes_greeks_hardly_move_when_its_quotes_are_jittered_inside_their_spreads():
    def greeks(jitter):
        rng, surfaces = np.random.default_rng(0), []
        for surface, spot, dividend in zip(MARKET.vol, MARKET.spot, MARKET.dividend, strict=True):
            smiles = [
                _smile(time, surface.strikes, vols, spot)
                for time, vols in zip(surface.times, surface.vols, strict=True)
            ]
            moved = [
                each._replace(vols=each.vols + jitter * rng.uniform(-each.tolerances, each.tolerances))
                for each in smiles
            ]
            surfaces.append(smoothed(moved, spot, MARKET.rate, dividend, None).surface)
        result = gp.price(NOTE, MARKET.replace(vol=surfaces), greeks=True)
        return (np.hstack(list(table.values())) for table in (result.greeks, result.greeks_stderr))

    (usual, usual_errors), (moved, errors) = greeks(0), greeks(0.5)
    np.testing.assert_allclose(moved, usual, rtol=0.03)
    assert (errors < 1.5 * usual_errors).all()


def _smile(time, strikes, vols, spot):
    """Every 2.5% of the spot, with spreads of half a vol point."""
    strikes, vols = np.array([each for each in zip(strikes, vols, strict=True) if each[1]]).T
    listed = np.arange(strikes[0], 1.001 * strikes[-1], 0.025 * spot)
    return Smile(time, listed, CubicSpline(np.log(strikes), vols)(np.log(listed)), np.full(len(listed), 0.0025))


def test_a_digital_has_no_vega_to_a_pillar_that_it_does_not_depend_on():
    model = gp.BlackScholes(spot=100, rate=0.03, vol=gp.Curve([0.02, 0.5, 0.98, 1], [0.2, 0.21, 0.22, 0.23]))
    digital = gp.Digital(type="call", strike=120, maturity=1)
    result, truth = (gp.price(digital, model, method, sensitivities=True) for method in ("mc", "analytic"))
    *others, last = result.sensitivities["vol"]
    assert np.abs(others).max() < 1e-6
    error = result.sensitivities_stderr["vol"][-1]
    assert abs(last - truth.sensitivities["vol"][-1]) < SIGMAS * error < 0.05 * last


def test_a_figure_that_is_smaller_than_its_error_bar_says_so():
    """At this strike a digital has no vega."""
    trade = {"product": "digital", "type": "call", "strike": 100 * np.exp(0.02), "maturity": 1, "spot": 100, "vol": 0.2}
    trade |= {"rate": 0, "method": "mc", "paths": 2**12, "control_variate": False}
    found = [gp.price_book([trade | {"seed": seed}], greeks=True)[0] for seed in range(8)]
    is_noisy = [result.greeks_stderr["vega"] > abs(result.greeks["vega"]) for result in found]
    assert is_noisy == [any("wider than" in each and "vega" in each for each in result.warnings) for result in found]
    assert not any("delta" in warning for result in found for warning in result.warnings)
    assert any(is_noisy)
    report = gp.risk(
        [trade | {"underlying": "X", "seed": 0, "strike": 102.02 + at / 1000, "quantity": 1} for at in range(2)]
    )
    net = report.underlyings["X"]
    assert (net.vega_stderr > abs(net.vega)) == any("the vega of X" in warning for warning in report.warnings)
