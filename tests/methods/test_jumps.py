"""Merton's and Bates's models, against series, lattices and simulations that share no code with the package."""

import math

import numpy as np
import pytest
from scipy.signal import fftconvolve
from scipy.stats import norm, poisson

import gpupricer as gp
from tests.conformance.checks import assert_agree, figures_of

MARKET = {"spot": 100.0, "rate": 0.05, "dividend": 0.01}
JUMPS = {"jump_intensity": 0.4, "jump_mean": -0.12, "jump_vol": 0.18}
VARIANCE = {"v0": 0.04, "kappa": 1.5, "theta": 0.05, "xi": 0.6, "rho": -0.7}
MERTON, BATES = gp.Merton(**MARKET, **JUMPS, vol=0.14), gp.Bates(**MARKET, **JUMPS, **VARIANCE)
PUT = gp.Vanilla(type="put", strike=100, maturity=1)
SIGMAS = 4.5


def drift_of(model):
    """Of the log spot, between jumps."""
    mean_jump = math.expm1(model.jump_mean + model.jump_vol**2 / 2)
    return model.rate - model.dividend - model.vol**2 / 2 - model.jump_intensity * mean_jump


def mixture(model, years):
    """The log return's normal components: their weights, means and standard deviations."""
    counts = np.arange(400)
    std_devs = np.sqrt(model.vol**2 * years + counts * model.jump_vol**2)
    return (
        poisson.pmf(counts, model.jump_intensity * years),
        drift_of(model) * years + counts * model.jump_mean,
        std_devs,
    )


def random_merton(rng):
    intensity = math.exp(rng.uniform(math.log(0.05), math.log(30)))
    size = min(0.25 / math.sqrt(intensity), 0.4)
    jumps = {"jump_mean": size * rng.uniform(-1, 0.5), "jump_vol": size * rng.choice([0, 0.5, 1])}
    return gp.Merton(**MARKET, vol=rng.uniform(0.08, 0.3), jump_intensity=intensity, **jumps)


def test_mertons_formulas_are_the_mixture_of_lognormals():
    rng = np.random.default_rng(0)
    for _ in range(20):
        model, strike, years = random_merton(rng), rng.uniform(70, 130), rng.uniform(0.02, 3)
        weights, means, std_devs = mixture(model, years)
        below, discount = (math.log(strike / 100) - means) / std_devs, math.exp(-0.05 * years)
        put = weights @ (strike * norm.cdf(below) - 100 * np.exp(means + std_devs**2 / 2) * norm.cdf(below - std_devs))
        terms = {"strike": strike, "maturity": years}
        products = gp.Vanilla(type="put", **terms), gp.Vanilla(type="call", **terms), gp.Digital(type="call", **terms)
        truths = put, put + 100 * math.exp(0.04 * years) - strike, weights @ norm.sf(below)
        assert [gp.price(each, model).price / discount for each in products] == pytest.approx(truths, abs=1e-9)


def test_bates_formula():
    assert gp.price(PUT, BATES).price == pytest.approx(7.239629658971268, abs=1e-7)  # QuantLib's BatesEngine.
    slope = np.diff([gp.price(PUT.replace(strike=strike), BATES).price for strike in (99.99, 100.01)])[0] / 0.02
    assert gp.price(gp.Digital(type="put", strike=100, maturity=1), BATES).price == pytest.approx(slope, 1e-6)


@pytest.mark.parametrize("intensity", [0.0, pytest.param(0.4, marks=pytest.mark.slow)])
def test_every_figure_by_paths_is_the_formulas(intensity):
    """At an intensity of 0 no path would jump, and yet the price has a slope."""
    model, wanted = MERTON.replace(jump_intensity=intensity), {"greeks": True, "sensitivities": True}
    assert_agree(figures_of(gp.price(PUT, model, gp.MonteCarlo(paths=2**18), **wanted)), exact(PUT, model), 1e-4)


def exact(product, model):
    result = gp.price(product, model, "analytic", greeks=True, sensitivities=True)
    return {
        (table, name, ()): (value, 0.0)
        for table in ("greeks", "sensitivities")
        for name, value in getattr(result, table).items()
    }


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_figures_of_random_europeans(seed):
    rng = np.random.default_rng(seed)
    model, kind = random_merton(rng), [gp.Vanilla, gp.Digital][seed % 2]
    if seed % 3 == 0:
        model = gp.Bates(**MARKET, **VARIANCE | {"xi": rng.uniform(0.2, 0.7)}, **{n: getattr(model, n) for n in JUMPS})
    product = kind(type=rng.choice(["call", "put"]).item(), strike=rng.uniform(85, 115), maturity=rng.uniform(0.1, 2))
    method = gp.MonteCarlo(paths=2**17, sampler="sobol" if seed % 4 == 1 else "pseudo")
    found, truth = gp.price(product, model, method, greeks=True, sensitivities=True), gp.price(product, model).price
    assert abs(found.price - truth) < SIGMAS * found.stderr + found.bias
    assert_agree(figures_of(found), exact(product, model), 0.005)


def from_jump_to_jump(model, lower, paths, rng):
    """Over a year, each path's chance of never touching a level, and its last spot."""
    time, distance, survival = np.zeros(paths), np.full(paths, math.log(100 / lower)), np.ones(paths)
    while (time < 1).any():
        span = np.minimum(rng.exponential(1 / model.jump_intensity, paths), 1 - time)
        moved = distance + drift_of(model) * span + model.vol * np.sqrt(span) * rng.standard_normal(paths)
        survival *= -np.expm1(-2 * np.maximum(distance, 0) * np.maximum(moved, 0) / (model.vol**2 * span + 1e-300))
        time = np.where(span < 1 - time, time + span, 1.0)
        distance = moved + (time < 1) * rng.normal(model.jump_mean, model.jump_vol, paths)
    return survival, lower * np.exp(distance)


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 8))])
def test_a_continuous_barrier_sees_what_happens_between_jumps(seed):
    rng, paths = np.random.default_rng(seed), 2**19 if seed else 2**16
    model, level = random_merton(rng), rng.uniform(75, 97)
    survival, spots = from_jump_to_jump(model, level, paths, rng)
    paid = math.exp(-0.05) * survival * np.maximum(110 - spots, 0)
    product = gp.Barrier(type="put", strike=110, maturity=1, barrier=level, barrier_type="down_out")
    found = gp.price(product, model, gp.MonteCarlo(paths=paths))
    assert abs(found.price - paid.mean()) < SIGMAS * math.hypot(found.stderr, paid.std() / paths**0.5) + found.bias


@pytest.mark.slow
def test_a_continuous_average_has_its_mean_and_that_of_its_log():
    model = MERTON.replace(jump_intensity=3, jump_mean=-0.3)
    times = (np.arange(2000) + 0.5) / 2000
    of_jumps = 3 * np.expm1(-0.3 * times + (0.18 * times) ** 2 / 2).mean()
    truths = {
        "arithmetic": math.expm1(0.04) / 0.04,
        "geometric": math.exp(drift_of(model) / 2 + 0.14**2 / 6 + of_jumps),
    }
    for average, truth in truths.items():
        found = gp.price(gp.Asian(type="call", strike=1e-6, maturity=1, average=average), model)
        assert abs(found.price - 100 * math.exp(-0.05) * truth) < SIGMAS * found.stderr + found.bias


def bermudan_put(model, dates):
    """Rolled back on a lattice of log spots."""
    logs, (weights, means, std_devs) = np.linspace(-5, 5, 8001), mixture(model, 1 / dates)
    density = weights[:60] @ norm.pdf(logs, means[:60, None], std_devs[:60, None]) * (logs[1] - logs[0])
    value = payoff = np.maximum(100 - model.spot * np.exp(logs), 0)
    for _ in range(dates):
        held = math.exp(-model.rate / dates) * fftconvolve(value, density[::-1], "same")
        value = np.maximum(held, payoff)
    return held[4000]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_early_exercise(seed):
    model = random_merton(np.random.default_rng(seed)) if seed else MERTON
    product = PUT.replace(exercise="bermudan", exercise_times=12)
    found, truth = gp.price(product, model, sensitivities=True), bermudan_put(model, 12)
    assert -SIGMAS * found.stderr < truth - found.price < SIGMAS * found.stderr + found.bias
    for name in ("spot", "vol", "jump_intensity", "jump_mean"):
        bump = 0.01 * getattr(model, name)
        up, down = (bermudan_put(model.replace(**{name: getattr(model, name) + by}), 12) for by in (bump, -bump))
        slope = (up - down) / (2 * bump)
        assert abs(found.sensitivities[name] - slope) < SIGMAS * found.sensitivities_stderr[name] + 0.01 * abs(slope)


@pytest.mark.parametrize("method", ["pde", "tree", "quantization"])
def test_a_method_that_knows_no_jumps_refuses(method):
    for model in (MERTON, BATES):
        with pytest.raises(gp.InputError, match=r"under the model (merton|bates).*apply: mc"):
            gp.price(PUT.replace(exercise="bermudan", exercise_times=4), model, method)


@pytest.mark.parametrize(("name", "value"), [("jump_intensity", -1), ("jump_mean", -12), ("jump_vol", 18)])
def test_a_parameter_out_of_range_is_named(name, value):
    with pytest.raises(gp.InputError, match=f"{name} = {value} is outside"):
        MERTON.replace(**{name: value})


@pytest.mark.parametrize("model", [MERTON, pytest.param(BATES, marks=pytest.mark.slow)], ids=["merton", "bates"])
def test_a_calibration_finds_the_model_that_made_its_quotes(model):
    times, strikes, plain = [0.1, 0.4, 1.5], [80, 90, 95, 100, 105, 115], gp.BlackScholes(**MARKET, vol=0.2)
    puts = [[PUT.replace(strike=strike, maturity=time) for strike in strikes] for time in times]
    vols = [[gp.implied_vol(put, plain, gp.price(put, model).price) for put in row] for row in puts]
    fitted = gp.calibrate(gp.Surface(times, strikes, vols), type(model), **MARKET).model
    for name in model.model_fields_set:
        assert getattr(fitted, name) == pytest.approx(getattr(model, name), rel=0.01), name
