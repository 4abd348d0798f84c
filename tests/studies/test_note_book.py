"""A book whose trades share their paths, and their spots where stepping those is most of the work."""

import tracemalloc

import numpy as np
import pytest
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

import gpupricer as gp
from bench import note_book
from gpupricer.montecarlo import pricer
from gpupricer.montecarlo.tiles import batch
from gpupricer.pricing import RunOptions, on_shared_paths, to_trade

EXPIRIES = np.array([0.25, 0.5, 1.0])
MARKET = note_book.market(4, EXPIRIES)
NOTES = note_book.notes(8, 4, longest=1.0, paths=2**13)
FLAT = {name: {"spot": 100, "vol": 0.2, "rate": 0.03, "correlation": 0.4} for name in "ABC"}


@pytest.fixture
def tiled(monkeypatch):
    """The ids of the trades that have been priced on a tile."""
    ids, price = [], batch.price_on_tile

    def spy(executor, trades, *more):
        results = price(executor, trades, *more)
        ids.extend(trades[at].id for at in results)
        return results

    monkeypatch.setattr(batch, "price_on_tile", spy)
    return ids


def alone(monkeypatch, book, **options):
    """On other paths, with each trade stepping its own assets."""
    with monkeypatch.context() as patch:
        patch.setattr(pricer, "_on_tile", lambda trade: False)
        return gp.risk(book, seed=99, **{"market": MARKET} | options)


def test_baskets_net_their_noise_against_their_assets_in_any_order():
    forward = {"type": "forward", "strike": 100, "maturity": 1, "paths": 4096, "control_variate": False}
    legs = {("best_of", "A|B"): 1, ("worst_of", "B|A"): 1, ("basket", "C|B"): 2, ("vanilla", "A"): -1}
    legs |= {("vanilla", "B"): -2, ("vanilla", "C"): -1}
    book = [
        forward | {"product": kind, "underlying": names, "quantity": units} for (kind, names), units in legs.items()
    ]
    report = gp.risk(book, market=FLAT, greeks=False)
    assert min(trade.stderr for trade in report.trades) > 0.02
    assert (report.value, report.stderr) == pytest.approx((0, 0), abs=1e-9)


def test_a_trade_whose_own_correlation_is_not_the_markets_keeps_it():
    option = {"product": "best_of", "type": "call", "strike": 100, "maturity": 1, "method": "mc", "paths": 2**15}
    book = [
        option | {"underlying": names, "correlation": rho} for names, rho in (("A|B", 0.9), ("B|C", 0.9), ("C|A", -0.9))
    ]
    book.append(option | {"underlying": "B|A", "correlation": 1})
    for row, trade in zip(book, gp.risk(book, market=FLAT, greeks=False).trades, strict=True):
        market = gp.BlackScholes(spot=[100, 100], vol=0.2, rate=0.03, correlation=row["correlation"])
        truth = gp.price(gp.BestOf(type="call", strike=100, maturity=1), market, "analytic").price
        assert trade.price == pytest.approx(truth, abs=4 * trade.stderr + 1e-9)


def test_trades_share_paths_exactly_where_baskets_link_their_assets():
    rng, market = np.random.default_rng(0), gp.BlackScholes(spot=[100, 100], vol=0.2, rate=0, correlation=0.3)
    trade = to_trade(gp.Basket(type="call", strike=100, maturity=1), market, "mc")
    for _ in range(100):
        pairs = np.array([rng.permutation(8)[:2] for _ in range(6)])
        _, linked = connected_components(coo_array((np.ones(len(pairs)), pairs.T), (8, 8)), directed=False)
        shared = on_shared_paths([trade] * len(pairs), [tuple(map(str, pair)) for pair in pairs], RunOptions())
        seeds = [each.shared.seed for each in shared]
        assert (
            len(set(seeds)) == len(set(linked[pairs[:, 0]])) == len(set(zip(seeds, linked[pairs[:, 0]], strict=True)))
        )


def test_a_tile_is_used_only_where_it_saves_steps():
    def has_tile(model, count):
        options = (gp.Asian(type="call", strike=90 + each, maturity=1, fixings=4) for each in range(count))
        trades = on_shared_paths([to_trade(option, model) for option in options], [("A",)] * count, RunOptions())
        return bool(trades[0].shared.grids)

    heston = gp.Heston(spot=100, rate=0.03, v0=0.04, kappa=2, theta=0.04, xi=0.3, rho=-0.7)
    assert [has_tile(heston, 1), has_tile(heston, 3), has_tile(gp.BlackScholes(**FLAT["A"]), 3)] == [False, True, False]


def test_quoted_options_on_a_tile_have_blacks_prices(tiled):
    quotes = MARKET[0]["vol"]
    terms = [{"type": "put", "strike": strike, "maturity": time} for time in (0.5, 1.0) for strike in (85.0, 100.0)]
    report = gp.risk(terms, market=MARKET, underlying="N0", paths=2**15, greeks=False)
    assert len(tiled) == len(terms)
    for row, trade in zip(terms, report.trades, strict=True):
        vol = quotes["vols"][quotes["times"].index(row["maturity"])][quotes["strikes"].index(row["strike"])]
        market = gp.BlackScholes(spot=100, vol=vol, rate=0.035, dividend=MARKET[0]["dividend"])
        assert trade.price == pytest.approx(gp.price(gp.Vanilla(**row), market).price, abs=4 * trade.stderr)


@pytest.mark.slow
def test_each_note_has_the_figures_that_it_has_alone(tiled, monkeypatch):
    options = {"paths": 2**16, "cross_gammas": True}
    ours, theirs = gp.risk(NOTES, market=MARKET, **options), alone(monkeypatch, NOTES, **options)
    assert len(tiled) == len(NOTES)
    misses = []
    for first, second in zip(ours.trades, theirs.trades, strict=True):
        figures = [
            np.hstack([price, *table.values(), *matrix])
            for each in (first, second)
            for price, table, matrix in (
                (each.price, each.greeks, each.cross_gammas),
                (each.stderr, each.greeks_stderr, each.cross_gammas_stderr),
            )
        ]
        misses.append((figures[0] - figures[2]) / np.hypot(figures[1], figures[3]))
    assert abs(np.array(misses)).max() < 4.5
    assert ours.cross_gammas["N0"]["N0"] == pytest.approx(ours.underlyings["N0"].gamma)
    assert ours.cross_gammas["N0"]["N2"] == pytest.approx(ours.cross_gammas["N2"]["N0"])
    assert gp.risk(NOTES, market=MARKET, paths=2**16, greeks=False).value == ours.value


@pytest.mark.slow
def test_one_sweep_gives_the_sum_of_the_trades_sensitivities(monkeypatch):
    book = [row | {"quantity": row["quantity"] * (-1) ** (at == 2) * (at != 0)} for at, row in enumerate(NOTES)]
    options = {"paths": 2**16, "sensitivities": True}
    net, summed = gp.risk(book, market=MARKET, by_trade=False, **options), alone(monkeypatch, book, **options)
    assert {(trade.greeks, trade.sensitivities) for trade in net.trades} == {(None, None)}
    assert net.sensitivities.keys() == summed.sensitivities.keys()
    for name, value in net.sensitivities.items():
        stderr = np.hypot(net.sensitivities_stderr[name], summed.sensitivities_stderr[name])
        assert value == pytest.approx(summed.sensitivities[name], abs=5 * stderr), name
    assert net.theta == pytest.approx(summed.theta, abs=4 * np.hypot(net.theta_stderr, summed.theta_stderr))
    vegas = net.to_frame("vegas").groupby("underlying").vega.sum()
    for name, greeks in net.underlyings.items():
        assert vegas[name] == pytest.approx(greeks.vega, abs=2 * greeks.vega_stderr)
        assert greeks.vega == pytest.approx(summed.underlyings[name].vega, abs=6 * greeks.vega_stderr)


@pytest.mark.slow
def test_a_trade_that_leaves_the_tile_is_counted_once_in_the_net(tiled):
    rare = {"id": "rare", "underlying": "N0", "type": "call", "strike": 165, "maturity": 1, "quantity": 1e7}
    options = {"market": MARKET, "paths": 2**15, "sensitivities": True, "by_trade": False}
    together, notes, own = (gp.risk(book, **options) for book in ([rare, *NOTES], NOTES, [rare]))
    assert len(tiled) > len(NOTES)
    assert "rare" not in tiled
    vegas = [(each.underlyings["N0"].vega, each.underlyings["N0"].vega_stderr) for each in (together, notes, own)]
    (whole, *parts), errors = np.transpose(vegas)
    assert whole == pytest.approx(sum(parts), abs=4 * np.linalg.norm(errors))
    assert parts[1] > 8 * np.linalg.norm(errors)


@pytest.mark.slow
def test_a_tile_gives_the_same_figures_eagerly_and_in_float32(tiled):
    book, options = note_book.notes(5, 3, longest=0.6, paths=512), {"sensitivities": True, "by_trade": False}
    market = note_book.market(3, EXPIRIES[:1])
    fused, single = (gp.risk(book, market=market, dtype=each, **options) for each in ("float64", "float32"))
    eager = gp.risk(book, market=market, backend=gp.get_backend("numpy", fuse=False), greeks=False)
    assert len(tiled) == 3 * len(book)
    assert (eager.value, eager.stderr) == pytest.approx((fused.value, fused.stderr), rel=1e-8)
    assert single.value == pytest.approx(fused.value, abs=0.1 * fused.stderr)
    for name, greeks in fused.underlyings.items():
        for greek in ("delta", "gamma", "vega"):
            assert single.underlyings[name][greek] == pytest.approx(greeks[greek], abs=0.3 * greeks[f"{greek}_stderr"])


@pytest.mark.slow
def test_scenarios_on_a_tile_are_the_markets_that_they_make(tiled):
    shocks = {"N0.spot": [-0.05], "correlation": [0, 0.1]}
    report = gp.risk(NOTES, market=MARKET, shocks=shocks, greeks=False, paths=2**15)
    assert len(tiled) > 2 * len(NOTES)
    for scenario in report.scenarios:
        added = scenario.shocks["correlation"]
        moved = [row | {"correlation": [each + added * (each < 1) for each in row["correlation"]]} for row in MARKET]
        truth = gp.risk(NOTES, market=[moved[0] | {"spot": 95}, *moved[1:]], greeks=False, paths=2**15)
        assert scenario.stderr < report.stderr
        assert scenario.value == pytest.approx(truth.value, abs=4 * scenario.stderr)


@pytest.mark.slow
def test_memory_does_not_grow_with_the_paths():
    def peak(paths):
        """On one thread, since a second may hold the last tile for a moment."""
        tracemalloc.start()
        gp.risk(NOTES, market=MARKET, paths=paths, greeks=False, backend=gp.get_backend("numpy", threads=1))
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    peak(2**13)
    assert peak(2**20) < 1.2 * peak(2**17) < 2**26


@pytest.mark.slow
def test_the_intervals_of_a_tile_cover_the_truth():
    shares = note_book.coverage(seeds=20)
    assert min(shares.values()) > 0.8
    assert np.mean([*shares.values()]) < 0.995


def test_quoted_europeans_need_no_grid_of_their_own():
    """The backward equation, which given steps select, shares no code with the forward one but the fit."""
    row = MARKET[1]
    cash = gp.Curve([0.4], [1.5])
    market = gp.LocalVol(spot=100, rate=gp.Curve([0.5, 1], [0.03, 0.04]), vol=row["vol"], cash_dividends=cash)
    for option in (gp.Vanilla(type="put", strike=91, maturity=0.7), gp.Vanilla(type="call", strike=104, maturity=1.3)):
        forward = gp.price(option, market, greeks=True, sensitivities=True)
        backward = gp.price(option, market, gp.PDE(points=256, steps=64), greeks=True)
        assert (forward.fused, forward.warnings, backward.fused) == (False, [], True)
        assert forward.price == pytest.approx(backward.price, abs=2e-4)
        assert forward.greeks == pytest.approx(backward.greeks, rel=2e-3)
        assert np.nansum(np.array(forward.sensitivities["vol"], float)) == pytest.approx(
            forward.greeks["vega"], rel=1e-3
        )
        assert sum(forward.sensitivities["rate"]) == pytest.approx(forward.greeks["rho"], rel=1e-3)
