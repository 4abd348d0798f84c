"""The steps from an earlier market to today's, and the shocks that move the same inputs."""

import json
import math

import numpy as np
import pytest

import gpupricer as gp
from bench.smile_surface import surface
from examples.cliquet import Cliquet
from gpupricer.book.own_products import known_by_name

EARLIER, TODAY = "2027-03-15", "2027-03-16"
FIELDS = {"vol": 0.25, "rate": 0.03, "dividend": 0.01, "correlation": 0.4, "funding_spread": 0.0, "spot": 100.0}
CALL = {"id": "call", "underlying": "A", "type": "call", "strike": 100, "expiry": "2027-12-17", "quantity": 3}
WORST = CALL | {"id": "worst", "product": "worst_of", "underlying": "A|B", "quantity": -2}
ASIAN = CALL | {"id": "asian", "product": "asian", "fixings": "every 3M from 2027-06-17", "paths": 2**14}
NOTE = {"id": "note", "product": "note", "underlying": "A|B", "initial": 100, "expiry": "2028-03-17", "paths": 2**14}
NOTE |= {"coupon_times": "every 3M from 2027-03-17", "coupon": 0.02, "coupon_level": 0.7, "protection": 0.6}
NOTE |= {"call_times": "every 3M from 2027-03-17 to 2027-12-17", "quantity": 1000}
STEPS = ["time", "spot", "vol", "rate", "dividend", "correlation", "other"]


def market(date=EARLIER, **changes):
    return {name: FIELDS | {"valuation_date": date} | changes for name in "AB"}


def changes_of(report):
    assert [step.name for step in report.explain] == STEPS
    total = math.fsum(step.change for step in report.explain)
    assert total == pytest.approx(report.value + report.cash_paid - report.previous_value, abs=1e-9)
    return {step.name: step.change for step in report.explain}


@pytest.mark.parametrize(
    ("step", "moved"),
    [
        ("time", {"date": TODAY}),
        ("spot", {"spot": 100.2}),
        ("vol", {"vol": 0.251}),
        ("rate", {"rate": 0.0305}),
        ("dividend", {"dividend": 0.0105}),
        ("correlation", {"correlation": 0.405}),
        ("other", {"funding_spread": 0.001}),
    ],
)
def test_one_input_falls_in_its_own_step_where_the_greeks_predict_it(step, moved):
    report = gp.risk([CALL, WORST], market=market(**moved), since=market())
    changes = changes_of(report)
    assert report.previous_value == gp.risk([CALL, WORST], market=market()).value
    assert [name for name, change in changes.items() if change] == [step]
    predicted = {each.name: each.predicted for each in report.explain}
    assert predicted.pop("other") is None
    assert predicted == pytest.approx({name: changes[name] for name in predicted}, rel=0.01)


@pytest.mark.parametrize("is_dated", [True, False])
def test_a_day_on_a_surface_and_a_curve_is_predicted_with_their_quotes_held(is_dated):
    times = ["2027-06-18", "2027-12-17", "2028-06-16"] if is_dated else [0.25, 0.75, 1.25]
    quotes = surface(np.array([0.25, 0.75, 1.25]), np.arange(70.0, 131, 10))
    vols = {"times": times, "strikes": quotes.strikes, "vols": np.add(quotes.vols, [[0], [0.02], [0.03]]).tolist()}
    terms = {"model": "local_vol", "vol": vols, "rate": {"times": times, "values": [0.01, 0.03, 0.04]}}
    report = gp.risk([CALL | {"strike": 93}], market=market(TODAY, **terms), since=market(**terms))
    [time, *others] = report.explain
    assert not any(step.change for step in others)
    assert time.predicted == pytest.approx(time.change, rel=0.03)
    assert report.theta / 365 != pytest.approx(time.change, rel=0.1)


@pytest.mark.slow
def test_simulated_steps_have_little_noise():
    today = market(TODAY, spot=100.5, vol=0.252, correlation=0.41)
    report = gp.risk(
        [ASIAN, NOTE | {"call_times": "every 3M from 2027-06-17"}], market=today, since=market(), paths=2**17
    )
    changes_of(report)
    for step in report.explain[:-1]:
        assert step.stderr < report.stderr
        assert step.change == pytest.approx(step.predicted, abs=4 * step.stderr + 0.03 * abs(step.change))


@pytest.mark.parametrize(
    ("close", "lag", "cash", "is_alive"), [(90, 0, 20, True), (105, 0, 1020, False), (105, "9D", 0, False)]
)
def test_what_trades_pay_between_the_days_is_in_the_change(close, lag, cash, is_alive):
    expiring = CALL | {"id": "expiring", "expiry": "2027-03-17", "strike": 80}
    closes = [{"date": "2027-03-17", "A": close, "B": close}]
    book = [NOTE | {"payment_lag": lag}, expiring]
    report = gp.risk(book, market=market("2027-03-19", spot=close), since=market(), closes=closes, greeks=False)
    changes = changes_of(report)
    assert (report.warnings, report.cash_paid) == ([], pytest.approx(cash + 3 * (close - 80)))
    assert bool(report.stderr) == is_alive
    assert report.value == pytest.approx(0 if cash else 1020, abs=1) or is_alive
    assert changes["vol"] == changes["other"] == 0


def test_a_new_trade_is_in_other_and_one_in_years_does_not_age():
    new = NOTE | {"strike_date": TODAY, "initial": None}
    undated = CALL | {"id": "undated", "expiry": None, "maturity": 1}
    report = gp.risk([new, undated, CALL | {"strike": -1}], market=market(TODAY), since=market(), greeks=False)
    assert changes_of(report) == dict.fromkeys(STEPS, 0) | {"other": pytest.approx(1000 * report.trades[0].price)}
    assert "the value of note in other" in report.warnings[-2]
    assert "no time passes for undated" in report.warnings[-1]


def test_a_pillar_that_passes_between_the_days_is_dropped():
    rates = {"times": [TODAY, "2028-01-01"], "values": [0.02, 0.03]}
    today = market("2027-03-17", rate={"times": ["2028-01-01"], "values": [0.03]}, spot=101)
    report = gp.risk([CALL], market=today, since=market(rate=rates), greeks=False)
    changes = changes_of(report)
    assert (report.warnings, changes["rate"]) == ([], pytest.approx(0, abs=1e-12))
    assert changes["time"] < 0 < changes["spot"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"market": market(), "since": market(TODAY)}, "which is after"),
        ({"since": market(), "valuation_date": TODAY}, "give --market"),
        ({"market": market(), "since": market() | {"B": market(TODAY)["B"]}}, "one valuation_date"),
        ({"market": market(), "shocks": {"time": [-1]}}, "not a number of days"),
        ({"market": market(), "shocks": {"A.time": [1]}}, "all underlyings alike"),
        ({"market": market(), "shocks": {"A|Z.correlation": [0.1]}}, "not known"),
        ({"market": market(), "by_trade": "no"}, "by_trade"),
    ],
)
def test_what_makes_no_sense_is_refused(options, message):
    with pytest.raises(gp.InputError, match=message):
        gp.risk([CALL], **options)


def test_the_command_writes_every_table(cli, tmp_path):
    for name, rows in {"book": [CALL, WORST], "today": market(TODAY, spot=101), "before": market()}.items():
        listed = rows if name == "book" else [{"underlying": each, **row} for each, row in rows.items()]
        (tmp_path / f"{name}.json").write_text(json.dumps(listed))
    call = "risk", tmp_path / "book.json", "--market", tmp_path / "today.json", "--since", tmp_path / "before.json"
    status, out, _ = cli(*call, "--net --cross-gammas --shock time=1,7")
    assert status == 0
    assert all(part in out for part in ("cross gamma", "previous value", "predicted", "+7 days"))
    report = json.loads(cli(*call, "--net --cross-gammas --format json")[1])
    assert [step["name"] for step in report["explain"]] == STEPS
    assert report["cross_gammas"]["A"]["B"] == report["cross_gammas"]["B"]["A"] < 0
    assert report["trades"][0]["greeks"] is None
    assert cli(*call, "--cross-gammas -o", tmp_path / "report.xlsx")[0] == 0
    assert "earlier market itself" in cli(*call, "-o", tmp_path / "before.json")[2]


@pytest.mark.parametrize(
    ("shock", "size", "moved"),
    [
        ("dividend", 0.02, {"dividend": 0.03}),
        ("correlation", -0.3, {"correlation": 0.1}),
        ("B|A.correlation", 0.2, {"correlation": 0.6}),
        ("A.correlation", 0.2, {"correlation": 0.6}),
        ("time", 30, {"date": "2027-04-14"}),
    ],
)
def test_a_shock_gives_the_value_in_the_market_that_it_makes(shock, size, moved):
    dated = {"vol": {"times": ["2027-06-01", "2028-06-01"], "values": [0.3, 0.25]}}
    [scenario] = gp.risk([CALL, WORST], market=market(**dated), shocks={shock: [size]}, greeks=False).scenarios
    assert scenario.value == pytest.approx(gp.risk([CALL, WORST], market=market(**dated | moved)).value, rel=1e-9)


@pytest.mark.parametrize(
    "trade",
    [
        NOTE,
        NOTE | {"call_level": 1.1, "coupon_level": 1.05, "memory": True, "payment_lag": "5D"},
        ASIAN | {"fixings": "every 1M from 2027-02-17"},
        CALL | {"expiry": "2027-04-01", "strike": 90},
        CALL | {"product": "asian", "strike_date": "2027-03-12", "calendar": "weekends"},
        {"product": "Cliquet", "underlying": "A", "strike_date": "2027-01-15", "expiry": "2028-01-15"}
        | {"resets": "every 1M", "local_floor": -0.02, "local_caps": 0.03, "paths": 2**14},
    ],
    ids=["called", "missed", "fixing", "expiring", "averaging", "own"],
)
@pytest.mark.slow
def test_days_that_pass_are_days_on_which_the_spots_close_where_they_are(trade):
    days = [
        f"2027-{month:02}-{day:02}"
        for month in (1, 2, 3, 4)
        for day in range(1, 32 - (3, 1)[month == 4] * (month % 2 == 0))
    ]
    closes = [{"date": day, "A": 100 if day >= EARLIER else 96, "B": 100} for day in days]
    with known_by_name([Cliquet]):
        [scenario] = gp.risk([trade], market=market(), closes=closes, shocks={"time": [36]}, greeks=False).scenarios
        later = gp.risk([trade], market=market("2027-04-20"), since=market(), closes=closes, greeks=False)
    allowed = 4 * math.hypot(scenario.stderr, later.explain[0].stderr) + 1e-4
    assert scenario.change == pytest.approx(later.explain[0].change, abs=allowed)


def test_an_impossible_matrix_fails_its_scenario_and_a_failing_trade_leaves_the_rest_a_value_at_risk():
    three = {name: FIELDS | {"valuation_date": EARLIER, "vol": 0.1 if name == "C" else 0.25} for name in "ABC"}
    book = [CALL, WORST, WORST | {"id": "low", "underlying": "B|C"}]
    history = [{"name": "apart", "correlation": -0.95}, {"name": "calm", "vol": -0.15}, {"name": "fall", "spot": -0.1}]
    report = gp.risk(book, market=three, scenarios=history, greeks=False)
    assert "no valid matrix for A, B, C together" in report.scenarios[0].error
    assert (report.scenarios[1].failed, report.tail_left_out) == (["low"], ["low"])
    rest = gp.risk(book[:2], market=three, scenarios=history[1:], greeks=False)
    assert report.value_at_risk == pytest.approx(rest.value_at_risk)
    assert sum("leaves out" in warning for warning in report.warnings) == 2
    [pair] = gp.risk([WORST | {"correlation": 0.9}], market=market(), shocks={"correlation": [0.2]}).scenarios
    assert pair.error.startswith("worst: the shock to correlation is too large")
