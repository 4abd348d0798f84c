"""Notes against a plain simulation, and an issuer's call against backward induction."""

import math

import numpy as np
import pytest
from scipy.stats import norm

import gpupricer as gp
from tests.truth import assert_within_error, black_scholes

RATE, SPREAD, YIELD, VOLS, CORRELATION = 0.04, 0.01, 0.015, np.array([0.25, 0.32]), 0.5
TIMES = np.arange(1, 9) / 4
SINGLE = gp.BlackScholes(spot=96, vol=0.25, rate=RATE, dividend=YIELD)


def random_note(chance):
    def some_dates():
        return tuple(TIMES[chance.random(len(TIMES)) < 0.6])

    def by_date(dates, low, high):
        return (
            tuple(chance.uniform(low, high, len(dates)))
            if dates and chance.random() < 0.5
            else chance.uniform(low, high)
        )

    coupons, calls, performance = some_dates(), some_dates(), chance.choice(["worst", "best", "basket"])
    terms = {"coupon_times": coupons, "coupon": by_date(coupons, 0, 0.04), "coupon_level": by_date(coupons, 0.6, 1.1)}
    terms |= {"call_times": calls, "call_level": by_date(calls, 0.9, 1.3), "call_price": by_date(calls, 1, 1.1)}
    terms |= {"protection": chance.uniform(0.6, 0.9), "put_strike": chance.uniform(0.8, 1.1)}
    optional = {"knock_in_times": some_dates(), "gearing": 0.9, "knocked_in": True, "payment_lag": 0.1}
    optional |= {"memory": True, "participation": chance.uniform(0.5, 2)}
    terms |= {name: value for name, value in optional.items() if chance.random() < 0.5}
    terms |= {"cap": 1.3} if "participation" in terms and chance.random() < 0.5 else {}
    terms |= {"weights": (0.7, 0.3)} if performance == "basket" else {}
    return terms | {"maturity": 2, "initial": (100, 48), "performance": str(performance)}


def simulated_flows(terms, chance, paths=200_000):
    """What each path pays on each quarter, and the quarter on which it ends."""
    factor = np.linalg.cholesky([[1, CORRELATION], [CORRELATION, 1]])
    moves = chance.standard_normal((len(TIMES), paths, 2)) @ factor.T * VOLS / 2 + (RATE - YIELD - VOLS**2 / 2) / 4
    ratios = np.exp(moves.cumsum(axis=0)) * [97 / 100, 50 / 48]
    kinds = {"worst": ratios.min(axis=2), "best": ratios.max(axis=2), "basket": ratios @ [0.7, 0.3]}
    flows, ends, owed = np.zeros((len(TIMES), paths)), np.full(paths, len(TIMES) - 1), np.zeros(paths)
    alive, knocked_in = np.ones(paths, bool), np.full(paths, terms.get("knocked_in", False))
    for quarter, (time, w) in enumerate(zip(TIMES, kinds[terms["performance"]], strict=True)):

        def now(name, schedule, time=time):
            return np.broadcast_to(terms[name], len(terms[schedule]))[terms[schedule].index(time)]

        if time in (*terms.get("knock_in_times", ()), 2):
            knocked_in |= w <= terms["protection"]
        if time in terms["coupon_times"]:
            due, earned = owed + now("coupon", "coupon_times"), w >= now("coupon_level", "coupon_times")
            flows[quarter] += due * (alive & earned)
            owed = due * ~earned * terms.get("memory", False)
        if time in terms["call_times"]:
            called = alive & (w >= now("call_level", "call_times"))
            flows[quarter] += called * now("call_price", "call_times")
            ends[called], alive = quarter, alive & ~called
    gain = terms.get("participation", 0) * np.maximum(np.minimum(w, terms.get("cap", np.inf)) - 1, 0)
    loss = terms.get("gearing", 1 / terms["put_strike"]) * np.maximum(terms["put_strike"] - w, 0)
    flows[-1] += alive * (1 + gain - knocked_in * loss)
    return flows, ends


@pytest.mark.parametrize("seed", [0, 1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 24))])
def test_a_random_note_has_the_price_and_cash_flows_of_a_plain_simulation(seed):
    chance = np.random.default_rng(seed)
    terms = random_note(chance)
    market = {"spot": [97, 50], "vol": VOLS, "rate": RATE, "dividend": YIELD, "correlation": CORRELATION}
    model = gp.BlackScholes(**market, funding_spread=SPREAD)
    result = gp.price(gp.Note(**terms), model, gp.MonteCarlo(paths=2**18), cash_flows=True)
    (flows, ends), paid_at = simulated_flows(terms, chance), TIMES + terms.get("payment_lag", 0)

    def assert_agree(value, stderr, samples):
        assert abs(value - samples.mean()) <= 4.5 * math.hypot(stderr, samples.std() / math.sqrt(len(samples)))

    assert_agree(result.price, result.stderr, np.exp(-(RATE + SPREAD) * paid_at) @ flows)
    assert_agree(result.expected_life, result.expected_life_stderr, paid_at[ends])
    paying = np.flatnonzero(np.isin(TIMES, [*terms["coupon_times"], *terms["call_times"], 2]))
    assert [row["time"] for row in result.cash_flows] == pytest.approx(paid_at[paying])
    for row, quarter in zip(result.cash_flows, paying, strict=True):
        assert_agree(row["amount"], row["amount_stderr"], flows[quarter])
        assert_agree(row["end_probability"], row["end_probability_stderr"], ends == quarter)


def test_an_autocallable_is_a_note():
    terms = {"maturity": 2, "initial": 100, "coupon": 0.02, "memory": True, "protection": 0.6, "call_level": 1.05}
    short, method = gp.Autocallable(**terms, call_times=[0.5, 1]), gp.MonteCarlo(paths=2**12)
    note = gp.Note(**terms, call_times=[0.5, 1, 2], coupon_times=[0.5, 1, 2], coupon_level=1.05)
    assert gp.price(short, SINGLE, method).price == gp.price(note, SINGLE, method).price


def test_a_bond_and_a_put_have_no_noise_and_no_warning():
    note = gp.Note(maturity=2, initial=100, coupon_times=2, coupon=0.05, protection=0.8, put_strike=0.8)
    truth = (
        0.05 * math.exp(-RATE) + 1.05 * math.exp(-2 * RATE) - black_scholes("put", 96, 80, 2, 0.25, RATE, YIELD) / 80
    )
    result = gp.price(note, SINGLE, gp.MonteCarlo(paths=2**16))
    assert (result.price, result.warnings) == (pytest.approx(truth, abs=1e-8), [])


CALLABLE = {"maturity": 2, "initial": 100, "coupon_times": 8, "coupon": 0.025, "coupon_level": 0.7, "protection": 0.7}
CALLABLE |= {"called_by": "issuer", "call_times": tuple(TIMES[1:-1])}


def by_induction(spot=96.0, vol=0.25, coupon=0.025, price=1.0, dates=TIMES[1:-1]):
    """On cells of the log performance, one of whose edges is the level of the coupon and the protection."""
    edges = math.log(0.7) + 0.002 * np.arange(-1000, 1301)
    levels = (edges[1:] + edges[:-1]) / 2

    def expected(values, start):
        chances = np.diff(norm.cdf((edges - start[:, None] - (RATE - YIELD - vol**2 / 2) / 4) / (vol / 2)))
        return math.exp(-RATE / 4) * chances @ values

    step = expected(np.eye(len(levels)), levels)
    values = np.where(levels > math.log(0.7), 1.0, np.exp(levels))
    for time in TIMES[::-1]:
        values = (np.minimum(values, price) if time in dates else values) + coupon * (levels > math.log(0.7))
        values = step @ values if time > TIMES[0] else expected(values, np.log([spot / 100]))
    return values.item()


@pytest.mark.slow
def test_an_issuers_call_gives_an_upper_bound_and_says_so():
    truth, method = by_induction(), gp.MonteCarlo(paths=2**18)
    result = gp.price(gp.Note(**CALLABLE), SINGLE, method, cash_flows=True)
    assert -4 * result.stderr < result.price - truth < 4 * result.stderr + result.bias < 0.001
    assert result.warnings[0].startswith(f"an upper bound, by perhaps {result.bias:.1g}, since the issuer's rule")
    assert truth < by_induction(dates=()) - 0.01
    ends = [row["end_probability"] for row in result.cash_flows]
    assert ends[0] == 0 < ends[1]
    assert sum(ends) == pytest.approx(1)


@pytest.mark.slow
def test_an_issuers_call_has_the_greeks_of_induction():
    result = gp.price(gp.Note(**CALLABLE), SINGLE, greeks=True)
    down, middle, up = (by_induction(spot) for spot in (95, 96, 97))
    vega = (by_induction(vol=0.255) - by_induction(vol=0.245)) / 0.01
    for name, truth in {"delta": (up - down) / 2, "gamma": up - 2 * middle + down, "vega": vega}.items():
        assert result.greeks[name] == pytest.approx(truth, abs=4 * result.greeks_stderr[name] + 0.002 * abs(truth))


@pytest.mark.slow
def test_the_dual_bound_measures_what_a_poor_rule_costs_the_issuer():
    poor = gp.MonteCarlo(paths=2**18, basis=lambda xp, spots: [1.0], upper_bound=True, inner_paths=512)
    result, truth = gp.price(gp.Note(**CALLABLE), SINGLE, poor), by_induction()
    assert result.upper_bound == result.price > truth + 0.002
    assert truth - 0.02 < result.price - result.bias < truth + 4 * result.stderr


@pytest.mark.slow
def test_an_issuer_may_call_today_and_at_maturity():
    rich = gp.Note(**CALLABLE | {"coupon": 0.1, "call_times": [0, 1]})
    result = gp.price(rich, SINGLE, gp.MonteCarlo(paths=2**14), greeks=True, cash_flows=True)
    assert (result.price, result.stderr, result.greeks["delta"], result.expected_life) == (1, 0, 0, 0)
    last = gp.Note(**CALLABLE | {"call_times": [2], "call_price": 0.9})
    assert_within_error(gp.price(last, SINGLE), by_induction(price=0.9, dates=[2]), 1e-6)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        *(
            ({name: 70}, f"{name} = 70 is outside")
            for name in ("coupon_level", "protection", "call_level", "call_price")
        ),
        *(
            ({name: 70}, f"{name} = 70 is outside")
            for name in ("coupon", "put_strike", "gearing", "participation", "cap")
        ),
        ({"participation": 1, "cap": 0.4}, "cap = 0.4 is outside 1 to 10"),
        ({"performance": "basket", "weights": [60, 40]}, "weights = .* are not shares that add up to 1"),
        ({"coupon": 0.02}, "coupon would have no effect: give coupon_times"),
        ({"called_by": "issuer"}, "called_by would have no effect: give call_times"),
        ({"called_by": "issuer", "call_times": 4, "call_level": 0.9}, "call_level would have no effect"),
        ({"put_strike": 0.8}, "put_strike would have no effect: give protection"),
        ({"call_times": 3, "call_price": [1.1, 1.2]}, "call_price has 2 entries for the 3 dates of call_times"),
    ],
)
def test_a_term_that_makes_no_sense_is_refused_by_name(terms, message):
    with pytest.raises(gp.InputError, match=message):
        gp.Note(maturity=1, initial=100, **terms)
