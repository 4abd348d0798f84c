"""A book's totals, net Greeks and scenarios, against pricing each trade by hand."""

import dataclasses
import io
import math
import pickle

import numpy as np
import pandas
import pytest

import gpupricer as gp
from gpupricer.studies.risk import revaluation

MARKET = {
    "A": {"spot": 100.0, "vol": 0.2, "rate": 0.03, "dividend": 0.01, "correlation": 0.4},
    "B": {"spot": 50.0, "vol": 0.3, "rate": 0.03, "cash_dividends": "0.3:1", "correlation": 0.4},
}
CALL = {"underlying": "A", "type": "call", "strike": 100, "maturity": 1}
ASIAN = CALL | {"product": "asian", "fixings": 12, "paths": 2**15}
KNOCK_IN = CALL | {"product": "barrier", "type": "put", "barrier": 85, "barrier_type": "down_in"}
BASKET = CALL | {"underlying": "B|A", "product": "basket", "strike": 75, "paths": 2**15}
BOOK = [
    CALL | {"quantity": 3},
    CALL | {"quantity": -2, "underlying": "B", "type": "put", "strike": 52, "exercise": "american"},
    KNOCK_IN | {"quantity": -4},
    ASIAN | {"quantity": 5},
    ASIAN | {"quantity": -4, "maturity": 0.7, "fixings": 5, "strike": 97},
    BASKET | {"quantity": 7},
]


def risk(book, **options):
    return gp.risk(book, **{"market": MARKET, "backend": "numpy", "greeks": False} | options)


def by_hand(book, shocks=None, **options):
    """On other paths than the report's."""
    moved, shocks = {}, shocks or {}
    for name, row in MARKET.items():
        spot, vol, rate = (shocks.get(field, 0) + shocks.get(f"{name}.{field}", 0) for field in ("spot", "vol", "rate"))
        moved[name] = row | {"spot": row["spot"] * (1 + spot), "vol": row["vol"] + vol, "rate": row["rate"] + rate}
    book = [trade | {"paths": 2**17} if "paths" in trade else trade for trade in book]
    return gp.price_book(book, market=moved, backend="numpy", **options)


def summed(book, pairs):
    """Trades priced apart share a seed, so their errors are taken to add up."""
    weighted = [(trade.get("quantity", 1), *pair) for trade, pair in zip(book, pairs, strict=True)]
    return sum(q * value for q, value, _ in weighted), sum(abs(q) * (error or 0) for q, _, error in weighted)


def value_by_hand(book, shocks=None):
    return summed(book, [(result.price, result.stderr) for result in by_hand(book, shocks)])


def test_the_total_and_every_scenario_agree_with_pricing_by_hand():
    history = [{"A.spot": -0.2, "B.vol": 0.04}, {"B.spot": 0.1, "rate": 0.01}]
    report = risk(BOOK, shocks={"spot": [-0.2, -0.05, 0, 0.1, 0.2], "vol": [0, 0.05]}, scenarios=history)
    truth, error = value_by_hand(BOOK)
    assert abs(report.value - truth) < 4 * math.hypot(error, report.stderr)
    assert [scenario.shocks for scenario in report.scenarios[:2]] == [{"spot": -0.2, "vol": v} for v in (0, 0.05)]
    assert len(report.scenarios) == 12
    for scenario in report.scenarios:
        truth, error = value_by_hand(BOOK, scenario["shocks"])
        assert abs(scenario.value - truth) < 4 * math.hypot(error, report.stderr, scenario.stderr)
        assert scenario.value == report.value + scenario.change
    assert (report.scenarios[4].change, report.scenarios[4].stderr) == (0, 0)


def test_net_greeks_and_sensitivities_agree_with_pricing_by_hand():
    report = risk(BOOK, greeks=True, sensitivities=True)
    results = by_hand(BOOK, greeks=True, sensitivities=True)

    def figure(result, table, name, asset=None):
        value, error = ((getattr(result, table + end) or {}).get(name, 0) for end in ("", "_stderr"))
        return (value[asset], error[asset]) if isinstance(value, list) else (value, error)

    def check(value, stderr, table, name, underlying=None):
        names = [trade["underlying"].split("|") for trade in BOOK]
        pairs = [
            figure(result, table, name, underlying and own.index(underlying)) if underlying in (None, *own) else (0, 0)
            for result, own in zip(results, names, strict=True)
        ]
        truth, error = summed(BOOK, pairs)
        gross = sum(abs(trade["quantity"] * figure) for trade, (figure, _) in zip(BOOK, pairs, strict=True))
        assert abs(value - truth) < 4 * math.hypot(error, stderr) < 0.1 * gross

    for underlying, net in report.underlyings.items():
        for name in ("delta", "vega"):
            check(net[name], net[f"{name}_stderr"], "greeks", name, underlying)
        assert report.sensitivities[f"{underlying}.spot"] == net.delta
    check(report.underlyings["B"].gamma, report.underlyings["B"].gamma_stderr, "greeks", "gamma", "B")
    check(report.rho, report.rho_stderr, "greeks", "rho")
    check(report.theta, report.theta_stderr, "greeks", "theta")
    for name, field, underlying in (("A.dividend", "dividend", "A"), ("correlation", "correlation", None)):
        check(report.sensitivities[name], report.sensitivities_stderr[name], "sensitivities", field, underlying)
    assert "B.cash_dividends[0.3]" in report.sensitivities


def geometric(**terms):
    return ASIAN | {"average": "geometric", "method": "mc", "paths": 2**13} | terms


@pytest.mark.slow
def test_the_intervals_of_a_total_a_change_and_a_net_delta_cover():
    book = [geometric(quantity=5), geometric(quantity=-6, maturity=0.9, fixings=7), geometric(quantity=1, strike=90)]
    exact = [{name: value for name, value in trade.items() if name not in ("method", "paths")} for trade in book]
    truth, runs = risk(exact, greeks=True, shocks={"spot": 0.05}), 200
    misses = []
    for seed in range(runs):
        found = risk(book, seed=seed, greeks=True, shocks={"spot": 0.05})
        [scenario], net = found.scenarios, found.underlyings["A"]
        misses.append(
            [
                (found.value - truth.value) / found.stderr,
                (scenario.change - truth.scenarios[0].change) / scenario.stderr,
                (net.delta - truth.underlyings["A"].delta) / net.delta_stderr,
            ]
        )
    covered = np.mean(np.abs(misses) < 1.96, axis=0)
    assert abs(covered - 0.95).max() < 3 * math.sqrt(0.95 * 0.05 / runs)


@pytest.mark.parametrize("trade", [ASIAN, BASKET, KNOCK_IN, ASIAN | {"sampler": "sobol"}])
def test_a_long_and_an_equal_short_net_to_exactly_nothing(trade):
    report = risk([trade | {"quantity": 0.7}, trade | {"quantity": -0.7}], greeks=True, shocks={"spot": [0.1]})
    figures = [report.value, report.stderr, report.rho, report.theta, report.scenarios[0].change]
    assert set(figures).union(*(net.values() for net in report.underlyings.values())) == {0}
    assert report.trades[0].price == report.trades[1].price > 0


def test_trades_with_other_dates_are_on_the_same_paths():
    plain = {"method": "mc", "control_variate": False, "paths": 2**13}
    discrete = KNOCK_IN | plain | {"monitoring": 23}
    book = [discrete, discrete | {"barrier_type": "down_out"}, CALL | plain | {"type": "put", "quantity": -1}]
    report = risk([*book, ASIAN | {"quantity": 0, "maturity": 1.3}])
    assert abs(report.value) + report.stderr < 1e-12 < 0.01 < report.trades[2].stderr


def test_other_underlyings_are_on_other_paths():
    report = risk(
        [ASIAN, ASIAN | {"underlying": "twin", "quantity": -1}], market={"A": MARKET["A"], "twin": MARKET["A"]}
    )
    assert report.stderr == pytest.approx(math.hypot(*(trade.stderr for trade in report.trades)), rel=4 / math.sqrt(63))


@pytest.mark.parametrize("seed", range(4))
def test_shared_paths_price_random_dates_truly(seed):
    rng = np.random.default_rng(seed)
    times = [np.sort(rng.uniform(0, 2, int(rng.choice([1, 3, 30, 400])))).tolist() for _ in range(5)]
    book = [geometric(fixings=each, maturity=each[-1], paths=2**14) for each in times]
    truths = gp.price_book([trade | {"method": "auto", "paths": None} for trade in book], market=MARKET, greeks=True)
    for found, truth in zip(risk(book, greeks=True).trades, truths, strict=True):
        assert truth.method == "analytic"
        assert abs(found.price - truth.price) < 4 * found.stderr
        assert abs(found.greeks["vega"] - truth.greeks["vega"]) < 4 * found.greeks_stderr["vega"]


HESTON = {"model": "heston", "spot": 100, "rate": 0.03, "v0": 0.04, "theta": 0.05, "kappa": 2, "xi": 0.5, "rho": -0.6}
QUOTES = {"times": [0.5, 1], "strikes": [80, 100, 120], "vols": [[0.25, 0.2, 0.18], [0.24, 0.2, 0.185]]}


@pytest.mark.parametrize(
    ("row", "terms"),
    [
        (HESTON, {}),
        ({"model": "local_vol", "spot": 100, "rate": 0.03, "vol": QUOTES}, {}),
        (MARKET["A"], {"type": "put", "exercise": "bermudan", "exercise_times": 4}),
        (MARKET["A"], {"product": "digital", "sampler": "sobol"}),
        (MARKET["A"], {"product": "digital", "dtype": "float32", "steps": 9}),
    ],
)
def test_simulated_changes_agree_with_the_other_methods(row, terms):
    options = {"market": {"A": row}, "shocks": {"spot": "-8%:8%:4", "vol": [0, 0.03]}}
    exact = {name: value for name, value in terms.items() if name not in gp.MonteCarlo.model_fields}
    truth, found = risk([CALL | exact], **options), risk([CALL | terms | {"paths": 2**15}], **options)
    assert truth.stderr == 0 < found.stderr
    for wanted, got in zip(truth.scenarios, found.scenarios, strict=True):
        assert abs(got.change - wanted.change) < 4 * got.stderr < 0.2 * abs(wanted.change)


def test_default_paths_are_thinned_only_for_the_changes():
    trade = CALL | {"product": "digital", "method": "mc"}
    thin, whole = (risk([trade | more], shocks={"spot": [0.01]}) for more in ({}, {"paths": 2**20}))
    [truth] = risk([trade | {"method": "auto"}], shocks={"spot": [0.01]}).scenarios
    assert (thin.value, thin.trades[0].paths) == (whole.value, 2**20)
    assert abs(thin.scenarios[0].change - truth.change) < 4 * thin.scenarios[0].stderr
    assert thin.scenarios[0].stderr > 1.3 * whole.scenarios[0].stderr


def test_a_shock_that_crosses_a_barrier_settles_the_trade_and_none_undoes_a_hit():
    out = KNOCK_IN | {"barrier_type": "down_out", "rebate": 2, "method": "mc", "paths": 2**12}
    report = risk([out], shocks={"spot": [-0.2]})
    assert report.scenarios[0].value == pytest.approx(2, abs=1e-12)
    assert risk([out | {"spot": 80}], shocks={"spot": [0.3]}).scenarios[0].change == 0
    hit, put = (risk([trade | {"spot": 80}], shocks={"spot": [0.3]}) for trade in (KNOCK_IN, CALL | {"type": "put"}))
    assert hit.scenarios[0].change == put.scenarios[0].change < 0


def test_a_surface_stays_at_its_strikes_and_shifts_in_parallel():
    row = {"model": "local_vol", "spot": 100, "rate": 0.03, "vol": QUOTES}
    [scenario] = risk([CALL], market={"A": row}, shocks={"spot": 0.1, "vol": 0.02}).scenarios
    black = gp.price(gp.Vanilla(type="call", strike=100, maturity=1), gp.BlackScholes(spot=110, vol=0.22, rate=0.03))
    assert scenario.value == pytest.approx(black.price, abs=1e-5 * 110)


def test_value_at_risk_and_shortfall_follow_their_convention():
    forward = {"underlying": "A", "type": "forward", "strike": 0, "maturity": 1, "dividend": 0}
    report = risk([forward], scenarios=[{"A.spot": -loss / 1000} for loss in np.random.default_rng(0).permutation(100)])
    assert report.value_at_risk == pytest.approx({0.95: 9.4, 0.975: 9.7, 0.99: 9.8})
    assert report.expected_shortfall == pytest.approx({0.95: 9.7, 0.975: (9.9 + 9.8 + 9.7 / 2) / 2.5, 0.99: 9.9})
    assert not report.warnings
    assert "too few" in risk([forward], scenarios=[{"A.spot": 0.1}]).warnings[0]
    assert risk([forward], shocks={"spot": 0.1}).value_at_risk is None


def test_a_frame_of_scenarios_is_named_by_its_index():
    history = pandas.DataFrame({"A.spot": [0.1, 0.0]}, index=pandas.to_datetime(["2026-01-02", "2026-01-05"]))
    moved, still = risk([CALL], scenarios=history).scenarios
    assert (moved.name, moved.shocks, still.name, still.change) == ("2026-01-02", {"A.spot": 0.1}, "2026-01-05", 0)
    with pytest.raises(gp.InputError, match="row 2: it has no shock"):
        risk([CALL], scenarios=history.where(history > 0))


def test_failures_are_named_and_never_summed():
    book = [CALL | {"id": "good"}, CALL | {"id": "lost", "underlying": "C"}, CALL | {"id": "low", "vol": 0.05}]
    report = risk(book, greeks=True, scenarios=[{"vol": -0.1}, {"vol": 0.1}])
    assert report.failed == ["lost"]
    assert repr(report).startswith("RiskReport(failed=['lost']")
    assert report.value == report.trades[0].price + report.trades[2].price
    bad, good = report.scenarios
    assert (bad.value, bad.change, bad.failed, good.failed) == (None, None, ["low"], [])
    assert "leaves nothing of a vol of 0.05" in bad.error
    assert report.tail_left_out == ["low"]
    assert report.value_at_risk == pytest.approx(risk(book[:1], scenarios=[{"vol": -0.1}, {"vol": 0.1}]).value_at_risk)
    assert report.to_frame().id[0] == "lost"


def test_the_frame_has_a_row_for_each_trade_and_underlying_and_sums_to_the_totals():
    report = risk(BOOK, greeks=True, shocks={"spot": [0.1]})
    frame = report.to_frame()
    assert list(frame.underlying) == ["A", "B", "A", "A", "A", "B", "A"]
    assert (frame.value.sum(), frame.theta.sum()) == pytest.approx((report.value, report.theta))
    netted = report.to_frame("underlyings").set_index("underlying").delta
    assert dict(frame.groupby("underlying").delta.sum()) == pytest.approx(dict(netted))
    assert list(report.to_frame("scenarios").spot) == [0.1]


def test_blocks_of_work_change_nothing(monkeypatch):
    shocks = {"A.spot": "-5%:5%:5", "B.spot": [0, 0.1]}
    whole = risk(BOOK, shocks=shocks)
    monkeypatch.setattr(revaluation, "_AT_ONCE", 4)
    monkeypatch.setattr(revaluation, "_FEWEST_SCENARIOS", 3)
    for cut, one in zip(risk(BOOK, shocks=shocks).scenarios, whole.scenarios, strict=True):
        assert (cut.change, cut.stderr) == pytest.approx((one.change, one.stderr), rel=1e-9)


@pytest.mark.parametrize("share", [0.3, 0.9])
def test_ctrl_c_keeps_what_was_finished_and_names_the_rest(share):
    def progress(done):
        if done > share:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as stop:
        risk(BOOK, shocks={"spot": [0.1, 0.2, 0.3]}, progress=progress)
    report = stop.value.report
    held = [trade["quantity"] * result.price for trade, result in zip(BOOK, report.trades, strict=True) if result.price]
    assert report.value == pytest.approx(sum(held))
    assert len(report.failed) == len(BOOK) - len(held)
    assert held
    assert bool(report.failed) == (share < 0.5)
    assert all(scenario.value is None and "interrupted" in scenario.error for scenario in report.scenarios)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shocks": {"spot": "-10%:10%:1000", "vol": "0:1%:1000"}}, "1,000,000 scenarios, and the limit"),
        ({"shocks": {"spot": [105]}}, "a change and not a level"),
        ({"shocks": {"spot": [-1]}}, "leaves no spot"),
        ({"shocks": {"spot": [math.nan]}}, "not plainly a number"),
        ({"shocks": {"spot": []}}, "has 0 shocks"),
        ({"shocks": {"strike": [0.1]}}, "'strike' cannot be shocked"),
        ({"shocks": [0.1]}, "does not map fields"),
        ({"scenarios": [{"AA.spot": 0.1}]}, "'AA.spot' is to an underlying that is not known: did you mean 'A'"),
        ({"scenarios": [{"A.spot": 0.1}, {"A.spot": "soon"}]}, "scenario file: row 2: the shock A.spot = 'soon'"),
        ({"scenarios": [{"A.spot": "n/a"}]}, "'n/a' is not plainly a number"),
        ({"scenarios": io.StringIO("date,spot\nunits,\nMonday,0.1\n")}, "row 2: it has no shock"),
        ({"scenarios": io.StringIO("date,spot\nMonday,0.1\nTotal,0.1\n")}, "row 3: 'Total' looks like no scenario"),
        ({"scenarios": []}, "has no scenario"),
        ({"plot": "ladder.png"}, "give shocks to one field or two"),
    ],
)
def test_bad_scenarios_are_refused_before_any_work(options, message):
    with pytest.raises(gp.InputError, match=message):
        risk([CALL], progress=pytest.fail, **options)


def test_a_sweep_takes_shocks_a_market_and_overrides():
    swept = gp.sweep([CALL, KNOCK_IN], {"spot": ["-20%", "10%"]}, shocks={"vol": [0.05]}, market=MARKET, maturity=2)
    points = [{"spot": -0.2, "vol": 0.05}, {"spot": 0.1, "vol": 0.05}]
    truths = [by_hand([trade], point, maturity=2)[0] for trade in (CALL, KNOCK_IN) for point in points]
    assert [result.price for result in swept] == pytest.approx([truth.price for truth in truths], rel=1e-12)
    assert (swept[0].extra["spot_shock"], swept[0].extra["vol_shock"]) == (-0.2, 0.05)
    with pytest.raises(gp.InputError, match="underlying cannot be varied"):
        gp.sweep([CALL], {"underlying": ["A", "B"]}, market=MARKET)


@pytest.mark.parametrize("quantity", ["lots", 1e300])
def test_a_position_needs_its_quantity_even_if_that_is_only_kept(quantity):
    report = risk([CALL | {"quantity": quantity}], keep=["quantity"], greeks=True, shocks={"spot": 0.1})
    assert (report.failed, report.value, report.underlyings) == (["1"], 0, {})
    assert "quantity = " in report.to_frame().error[0]


def test_the_trades_of_a_report_are_a_list_that_is_made_once():
    report = risk([CALL | {"underlying": "A", "strike": 90 + n / 10} for n in range(300)], greeks=True)
    copy = pickle.loads(pickle.dumps(report))
    assert type(report.trades) is list
    assert report.trades is report.trades
    assert (copy, len(dataclasses.asdict(copy)["trades"])) == (report, 300)


def test_a_long_book_is_netted_by_column_as_it_is_one_by_one():
    rng = np.random.default_rng(0)
    terms = zip(rng.choice(["A", "C"], 400), rng.integers(-9, 9, 400), rng.uniform(80, 120, 400), strict=True)
    book = [CALL | {"underlying": name, "quantity": units, "strike": strike} for name, units, strike in terms]
    book += [CALL | {"quantity": 1e16}, CALL | {"quantity": 1, "underlying": "A|C"}, KNOCK_IN | {"quantity": 2}]
    market = {"A": MARKET["A"], "C": MARKET["A"] | {"spot": 90.0}}
    by_column, singly = (risk(book, market=market, greeks=True, shocks=each) for each in (None, {"spot": [0]}))
    assert by_column.failed == singly.failed == ["401", "402"]
    for name in ("value", "rho", "theta"):
        assert getattr(by_column, name) == pytest.approx(getattr(singly, name), rel=1e-12)
    assert by_column.underlyings == {name: pytest.approx(net, rel=1e-12) for name, net in singly.underlyings.items()}
