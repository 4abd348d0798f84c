"""Chains are made from known markets, which a calibration must find again."""

import numpy as np
import pandas as pd
import pytest

import gpupricer as gp
from bench import chains
from gpupricer.calibration import parametric
from gpupricer.curve import accumulated

MARKET = {"spot": 4500, "valuation_date": chains.TODAY}
DAYS = [7, 35, 91, 182, 364]
YEARS = np.divide(DAYS, 365)
DAX_TIMES = np.divide(chains.DAX_DAYS, 365)
DAX = gp.Surface(DAX_TIMES, list(chains.DAX_VOLS), np.transpose(list(chains.DAX_VOLS.values())))
DAX_MARKET = {"spot": chains.DAX_SPOT, "rate": gp.Curve(DAX_TIMES, chains.DAX_RATES)}


def index(seed=1):
    return pd.DataFrame(chains.chain(4500, DAYS, 40, 5, 0.05, seed))


def forwards(model):
    return model.spot * np.exp(accumulated(model.rate, YEARS) - accumulated(model.dividend, YEARS))


def check_true_prices(model, tolerance=0.004):
    """At strikes that are not listed. By default, within half a spread."""
    for years in YEARS[2:]:
        for sign, strike in ((-1, 4012.0), (1, 4512.0), (1, 4812.0)):
            option = gp.Vanilla(type="call" if sign > 0 else "put", strike=strike, maturity=years)
            truth = chains.true_prices(sign, 4500, np.array(strike), years)
            assert gp.price(option, model).price == pytest.approx(truth, rel=tolerance, abs=0.025)


def test_a_chain_gives_its_forwards_its_rates_and_its_smile():
    found = gp.calibrate(index(), **MARKET)
    assert forwards(found.model) == pytest.approx(chains.forward(4500, YEARS), rel=1e-4)
    assert accumulated(found.model.rate, YEARS[2:]) / YEARS[2:] == pytest.approx(chains.zero_rate(YEARS[2:]), abs=2e-3)
    check_true_prices(found.model)
    frame = found.to_frame()
    priced = frame.dropna(subset="fitted_price")
    assert len(priced) > 0.9 * len(frame)
    assert priced.fitted_price.between(priced.bid, priced.ask).mean() > 0.97
    assert found.warnings == []
    assert repr(found).startswith(
        f"Calibration(local_vol, used={frame.left_out.isna().sum()} of {len(frame)} quotes, expiries=5,"
    )


def test_stale_quotes_move_neither_the_forwards_nor_the_smile():
    chain = index()
    near = chain.index[(chain.expiry == chain.expiry.max()) & chain.strike.between(3600, 4400) & (chain.type == "put")]
    chain.loc[near[::3], ["bid", "ask"]] *= 1.3
    found = gp.calibrate(chain, **MARKET)
    assert found.to_frame().query("left_out == 'stale'").index.tolist() == near[::3].tolist()
    assert f"strike {chain.strike[near[0]]:g} of expiry 2027-12-17" in found.warnings[0]
    assert forwards(found.model) == pytest.approx(chains.forward(4500, YEARS), rel=1e-4)
    check_true_prices(found.model)


def test_what_is_given_is_held_and_the_rest_gives_the_forwards():
    for name, value in (("rate", 0.038), ("dividend", chains.DIVIDEND)):
        model = gp.calibrate(index(), "heston", **MARKET, **{name: value}, kappa=2).model
        assert (getattr(model, name), model.kappa) == (value, 2)
        assert forwards(model) == pytest.approx(chains.forward(4500, YEARS), rel=1e-4)


def test_a_missing_spot_comes_from_the_first_forward():
    found = gp.calibrate(index(), "heston", valuation_date=chains.TODAY, dividend=chains.DIVIDEND)
    assert found.model.spot == pytest.approx(4500, rel=1e-4)
    assert "no spot is given" in found.warnings[0]


@pytest.mark.parametrize("sides", [["call", "put"], ["call"]])
def test_lone_prices_will_do_and_with_the_forwards_so_will_one_side(sides):
    chain = index().query("type in @sides")
    years = [(expiry - chains.TODAY).days / 365 for expiry in chain.expiry]
    exact = chains.true_prices(np.where(chain.type == "call", 1, -1), 4500, chain.strike, np.array(years))
    held = {"rate": gp.Curve(YEARS, chains.zero_rate(YEARS)), "dividend": chains.DIVIDEND} if len(sides) == 1 else {}
    found = gp.calibrate(chain.drop(columns=["bid", "ask"]).assign(mid=exact.round(2)), **MARKET, **held)
    check_true_prices(found.model)


def on_a_tree(signs, strikes, years, is_american, borrow, cash, steps=360):
    """Cox, Ross and Rubinstein's, at a spot of 100, a rate of 5% and a vol of 30%. It is wide enough for a drop."""
    step, side = years / steps, steps + 60
    up = np.exp(0.3 * np.sqrt(step))
    chance, spots = (np.exp((0.05 - borrow) * step) - 1 / up) / (up - 1 / up), 100 * up ** np.arange(-side, side + 1)
    values = gains = np.maximum(signs[:, None] * (spots - strikes[:, None]), 0)
    for node in range(steps, 0, -1):
        if paid := sum(amount for time, amount in cash.items() if round(time / step) == node):
            values = np.array([np.interp(spots - paid, spots, row) for row in values])
            values = np.maximum(values, gains * is_american)
        values = np.exp(-0.05 * step) * (chance * np.roll(values, -1, 1) + (1 - chance) * np.roll(values, 1, 1))
        values = np.maximum(values, gains * is_american)
    return values[:, side]


def share(is_american, borrow, cash):
    signs, strikes, rows = np.repeat([1, -1], 21), np.tile(np.arange(75, 126, 2.5), 2), []
    for years in (0.25, 0.5, 1.0):
        # The mean of two trees, whose errors alternate.
        prices = sum(on_a_tree(signs, strikes, years, is_american, borrow, cash, steps) for steps in (360, 361)) / 2
        terms = {"maturity": years, "type": np.where(signs > 0, "C", "P"), "strike": strikes}
        rows.append(pd.DataFrame(terms | {"bid": (prices - 0.03).round(2), "ask": (prices + 0.03).round(2)}))
    return pd.concat(rows)


@pytest.mark.parametrize(
    ("exercise", "borrow", "cash"),
    [
        ("american", 0.01, {0.2: 1.5, 0.7: 1.5}),
        pytest.param("american", 0.12, {}, marks=pytest.mark.slow),
        pytest.param("european", 0.01, {0.2: 3.0, 0.7: 3.0}, marks=pytest.mark.slow),
    ],
)
def test_early_exercise_and_cash_dividends_are_taken_out_of_the_vols_and_the_borrow(exercise, borrow, cash):
    schedule = gp.Curve(list(cash), list(cash.values())) if cash else None
    chain = share(exercise == "american", borrow, cash)
    found = gp.calibrate(chain, spot=100, rate=0.05, exercise=exercise, cash_dividends=schedule)
    assert found.model.dividend.values == pytest.approx([borrow] * 3, abs=5e-4)
    used = found.to_frame().query("left_out.isna()")
    assert used.fitted_vol.to_numpy() == pytest.approx(0.3, abs=1e-3)
    assert used.fitted_price.between(used.bid, used.ask).all()
    assert found.warnings == []


def test_americans_that_are_taken_for_europeans_draw_a_warning():
    assert "--exercise american" in gp.calibrate(share(True, 0.0, {}), "heston", spot=100).warnings[0]


def test_heston_reaches_the_best_fit_of_the_dax():
    """QuantLib's test has 177.2. The misses are found again from the model's own prices."""
    found, flat = gp.calibrate(DAX, "heston", **DAX_MARKET), gp.BlackScholes(**DAX_MARKET, vol=0.2)
    frame = found.to_frame()
    options = [gp.Vanilla(type=row.type, strike=row.strike, maturity=row.maturity) for row in frame.itertuples()]
    prices = [gp.price(option, found.model).price for option in options]
    misses = (
        np.array([gp.implied_vol(one, flat, price) for one, price in zip(options, prices, strict=True)]) - frame.vol
    )
    assert ((100 * misses) ** 2).sum() == pytest.approx(177.2, abs=0.05)
    assert frame.miss.to_numpy() == pytest.approx(misses, abs=1e-6)
    assert frame.fitted_price.to_numpy() == pytest.approx(prices, abs=1e-5)


@pytest.mark.slow
def test_it_does_so_from_any_start(monkeypatch):
    for start in np.random.default_rng(1).uniform([0.01, 0.1, 0.01, 0.1, -0.9], [0.5, 10, 0.5, 3, 0.5], (20, 5)):
        alone = parametric.PARAMETRIC["heston"]._replace(starts=lambda first, last, start=start: [start])
        monkeypatch.setitem(parametric.PARAMETRIC, "heston", alone)
        assert ((100 * gp.calibrate(DAX, "heston", **DAX_MARKET).to_frame().miss) ** 2).sum() < 177.25


def heston_chain(truth):
    terms = [
        {"type": kind, "strike": round(100 * np.exp(x * np.sqrt(truth.v0 * years)), 2), "maturity": years}
        for years in (0.05, 0.25, 1, 3)
        for x in np.linspace(-2, 1.5, 7)
        for kind in ("call", "put")
    ]
    return pd.DataFrame(terms).assign(price=[gp.price(gp.Vanilla(**each), truth).price for each in terms])


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 25))])
def test_heston_is_found_again_from_its_own_prices(seed):
    values = np.random.default_rng(seed).uniform([0.01, 0.3, 0.02, 0.2, -0.95], [0.3, 8, 0.2, 2, 0.5]).tolist()
    truth = gp.Heston(
        spot=100, rate=-0.005, dividend=0.02, **dict(zip(parametric.Variance._fields, values, strict=True))
    )
    model = gp.calibrate(heston_chain(truth), "heston", spot=100).model
    assert [getattr(model, name) for name in parametric.Variance._fields] == pytest.approx(values, rel=1e-3)


def test_a_quote_with_a_wide_spread_counts_for_little():
    chain = heston_chain(gp.Heston(spot=100, rate=0.02, v0=0.04, kappa=2, theta=0.05, xi=0.6, rho=-0.7))
    is_wide = chain.index % 5 == 0
    chain = chain.assign(bid=chain.price * 0.999, ask=chain.price * np.where(is_wide, 1.6, 1.001))
    model = gp.calibrate(chain, "heston", spot=100, rate=0.02, dividend=0).model
    assert (model.xi, model.rho) == pytest.approx((0.6, -0.7), rel=2e-3)


def test_a_surface_in_a_file_is_repriced(tmp_path):
    shares = np.arange(80, 121, 5)
    lines = [[f"{days}D", *chains.smile(4500, 45 * shares, days / 365)] for days in DAYS[1:]]
    table = pd.DataFrame(lines, columns=["expiry", *(f"{each}%" for each in shares)])
    (path := tmp_path / "vols.csv").write_text("Spot,4500\n" + table.to_csv(index=False))
    found = gp.calibrate(path, rate=gp.Curve(YEARS, chains.zero_rate(YEARS)), dividend=chains.DIVIDEND)
    check_true_prices(found.model)
    with pytest.raises(gp.InputError, match="rate is missing"):
        gp.calibrate(path)


@pytest.mark.slow
def test_a_chain_of_20_000_quotes_is_within_limits():
    rows = list(chains.chain(4500, chains.INDEX_DAYS, 182, 1, 0.05))
    frame = gp.calibrate(rows, **MARKET).to_frame().query("left_out.isna()")
    assert (len(rows), frame.expiry.nunique()) == (20_020, 55)
    assert frame.fitted_price.between(frame.bid, frame.ask).mean() > 0.99
