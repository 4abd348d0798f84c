"""A book's net figures and their error bars, against what many seeds show."""

import numpy as np
from scipy.stats import chi2

import gpupricer as gp
from gpupricer.book.own_products import known_by_name
from gpupricer.montecarlo.tiles.grids import suits_tile
from gpupricer.pricing import to_trade
from gpupricer.spec import given_fields, name_of
from tests.conformance.cases import BOOKS, MARKETS, Cliquet, each_of
from tests.conformance.checks import SIGMAS, assert_agree, figures_of

SEEDS, SETTINGS = 24, {"paths": 2**13, "steps": 8}
# Purchases and sales of a product of each kind, so that their errors partly cancel.
HELD = {
    1: {"digital": 20, "asian": 3, "discrete barrier": -2, "bermudan vanilla": -2, "own": 1},
    3: {"worst_of": 3, "note": 40, "bermudan basket": -4, "own": -1},
}


def rows_of(case, seed):
    market = {"model": case.model_name, "underlying": "|".join("ABC"[: case.assets]), **given_fields(case.model)}
    for name, quantity in HELD[case.assets].items():
        product = BOOKS[case.assets][name]
        kind = "Cliquet" if name == "own" else name_of(type(product))
        yield market | given_fields(product) | SETTINGS | {"product": kind, "quantity": quantity, "seed": seed}


def net_figures(case, seed):
    """Each one's value and standard error, by its name."""
    with known_by_name([Cliquet]):
        report = gp.risk(list(rows_of(case, seed)), sensitivities=True)
    assert not report.failed, report.trades
    found = {"value": (report.value, report.stderr)}
    found |= {name: (getattr(report, name), getattr(report, f"{name}_stderr")) for name in ("rho", "theta")}
    for underlying, greeks in report.underlyings.items():
        found |= {
            f"{underlying} {name}": (greeks[name], greeks[f"{name}_stderr"]) for name in ("delta", "gamma", "vega")
        }
    return found | {name: (value, report.sensitivities_stderr[name]) for name, value in report.sensitivities.items()}


def summed_by_hand(case):
    """The same names, and bounds on their errors, from each trade priced alone on more paths."""
    totals = {}
    for name, quantity in HELD[case.assets].items():
        method = gp.MonteCarlo(**SETTINGS | {"paths": 2**17, "seed": SEEDS})
        result = gp.price(BOOKS[case.assets][name], case.model, method, greeks=True, sensitivities=True)
        pairs = {"value": (result.price, result.stderr)}
        for greek, values in result.greeks.items():
            each = zip("ABC", np.ravel(values), np.ravel(result.greeks_stderr[greek]), strict=False)
            pairs |= {greek if greek in ("rho", "theta") else f"{asset} {greek}": pair for asset, *pair in each}
        if case.assets > 1:
            tables = result.sensitivities, result.sensitivities_stderr
            pairs["A|C.correlation"] = [table["correlation"][0][2] for table in tables]
        for key, (value, stderr) in pairs.items():
            totals[key] = totals.get(key, 0.0) + np.array([quantity * value, abs(quantity) * stderr])
    return totals


@each_of(MARKETS)
def test_net_figures_and_their_error_bars_match_those_over_many_seeds(case):
    runs = [net_figures(case, seed) for seed in range(SEEDS)]
    values, errors = np.array([[run[name] for name in runs[0]] for run in runs]).transpose(2, 0, 1)
    means, spreads = (dict(zip(runs[0], each, strict=True)) for each in (values.mean(0), values.std(0, ddof=1)))
    for name, (truth, stderr) in summed_by_hand(case).items():
        # An exercise rule from so few paths moves a figure by up to a hundredth.
        allowed = SIGMAS * np.hypot(spreads[name] / np.sqrt(SEEDS), stderr) + 0.01 * abs(truth)
        assert abs(means[name] - truth) < allowed, name

    # A future has no derivative to its own currency's rate, and so no spread.
    bars = dict(zip(runs[0], np.sqrt((errors**2).mean(0)), strict=True))
    ratios = {name: spread / bars[name] for name, spread in spreads.items() if spread}
    most = np.sqrt(chi2.isf(1e-5, SEEDS - 1) / (SEEDS - 1))
    assert {name: ratio for name, ratio in ratios.items() if not ratio < most} == {}
    # Biases are added up with no sign, so a bar may be too wide. Most may not be twice too wide.
    assert np.median(list(ratios.values())) > 0.5


@each_of(MARKETS, "black76-1", sampled=["slv-1", "slv-3"])
def test_a_tight_spread_has_far_less_noise_than_either_leg(case):
    bought = next(rows_of(case, seed=0))
    sold = bought | {"strike": 1.0001 * bought["strike"], "quantity": -bought["quantity"]}
    spread, leg = (gp.risk(rows, greeks=False) for rows in ([bought, sold], [bought]))
    assert 0 < spread.stderr < 0.2 * leg.stderr


@each_of([case for case in MARKETS if suits_tile(to_trade(BOOKS[1]["asian"], case.model, "mc"))])
def test_a_tile_gives_each_trade_the_figures_that_it_has_alone(case):
    market = {"model": case.model_name, "underlying": "|".join("ABC"[: case.assets]), **given_fields(case.model)}
    products = [each for each in BOOKS[case.assets].values() if suits_tile(to_trade(each, case.model, "mc"))]
    rows = [market | given_fields(each) | {"product": name_of(type(each)), "paths": 2**16} for each in products]
    with known_by_name([Cliquet]):
        report = gp.risk([row | {"product": "Cliquet"} if "resets" in row else row for row in rows])
    assert not report.failed, report.trades
    for product, tiled in zip(products, report.trades, strict=True):
        alone = gp.price(product, case.model, gp.MonteCarlo(paths=2**16, seed=1), greeks=True)
        found, truth = (figures_of(each) | {("price",): (each.price, each.stderr)} for each in (tiled, alone))
        assert_agree(found, truth, share=0.003)
