"""Monte Carlo at its default settings on random trades under every model, against other methods' values.

Years have 360 days and dates are whole days, since QuantLib values the Asians that no other method of ours takes.
"""

import math
from collections import defaultdict
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import gpupricer as gp
from bench.smile_surface import surface
from bench.timing import print_table

Trade = dict[str, Any]
Random = np.random.Generator
SIGMAS, _SPOT = 4, 100.0
# What a warning about the price says.
_DOUBTS = ("bias", "error bar", "lower bound")


def _one_asset(rng: Random) -> Trade:
    """From a month to ten years, with a strike up to three deviations from the spot, and mostly within one."""
    maturity, vol = 30 * round(math.exp(rng.uniform(0, math.log(120)))) / 360, math.exp(rng.uniform(-2.3, -0.2))
    strike = _SPOT * math.exp(np.clip(rng.laplace(0, 0.5), -3, 3) * vol * maturity**0.5)
    market = {"spot": _SPOT, "vol": vol, "rate": rng.uniform(-0.01, 0.08), "dividend": rng.uniform(0, 0.06)}
    return {"type": str(rng.choice(["call", "put"])), "strike": strike, "maturity": maturity} | market


def _future(trade: Trade, rng: Random) -> Trade:
    return {"model": "black76", "dividend": None}


def _cash(trade: Trade, rng: Random) -> Trade:
    times = np.arange(rng.uniform(0.2, 0.9) * min(trade["maturity"], 0.5), trade["maturity"], 0.5)
    return {"cash_dividends": {"times": list(times), "values": [rng.uniform(0.5, 2)] * len(times)}, "dividend": 0.0}


def _heston(trade: Trade, rng: Random) -> Trade:
    variance = {"v0": trade["vol"] ** 2, "theta": (trade["vol"] * rng.uniform(0.7, 1.3)) ** 2}
    moves = {"kappa": rng.uniform(0.5, 4), "xi": rng.uniform(0.2, 1.0), "rho": rng.uniform(-0.9, 0.3)}
    return {"model": "heston", "vol": None} | variance | moves


def _local_vol(trade: Trade, rng: Random) -> Trade:
    times = trade["maturity"] * np.array([0.1, 0.25, 0.5, 1])
    strikes = _SPOT * np.exp(np.linspace(-2, 2, 9) * trade["vol"] * trade["maturity"] ** 0.5)
    return {"model": "local_vol", "vol": surface(times, strikes, trade["vol"], rng.uniform(-0.7, 0.2))}


def _two_assets(trade: Trade, rng: Random) -> Trade:
    vols, yields = [trade["vol"], trade["vol"] * rng.uniform(0.6, 1.4)], [trade["dividend"], rng.uniform(0, 0.06)]
    spots = [_SPOT, rng.uniform(90, 110)]
    return {"spot": spots, "vol": vols, "dividend": yields, "correlation": rng.uniform(-0.5, 0.9)}


def _rainbow(trade: Trade, rng: Random) -> Trade:
    return {"product": str(rng.choice(["best_of", "worst_of"]))}


def _basket(trade: Trade, rng: Random) -> Trade:
    return {"product": "basket"} | ({"weights": [1, -1], "strike": rng.uniform(0, 10)} if rng.random() < 0.4 else {})


def _barrier(trade: Trade, rng: Random) -> Trade:
    side = str(rng.choice(["up", "down"]))
    distance = rng.uniform(0.15, 1.5) * trade["vol"] * trade["maturity"] ** 0.5
    level = _SPOT * math.exp(distance if side == "up" else -distance)
    terms = {"barrier": level, "barrier_type": f"{side}_{rng.choice(['in', 'out'])}", "rebate": rng.choice([0.0, 2.0])}
    return {"product": "barrier", "monitoring": ("continuous", "continuous", 12, 52)[rng.integers(4)]} | terms


def _double(trade: Trade, rng: Random) -> Trade:
    levels = _SPOT * np.exp(rng.uniform(0.5, 2, 2) * [-1, 1] * trade["vol"] * trade["maturity"] ** 0.5)
    return {"barrier": levels.tolist(), "barrier_type": f"double_{rng.choice(['in', 'out'])}"}


def _touch(trade: Trade, rng: Random) -> Trade:
    paid = {"paid": str(rng.choice(["at_hit", "at_maturity"]))} if trade["barrier_type"].endswith("in") else {}
    return {"product": "touch", "type": None, "strike": None, "rebate": None} | paid


def _bermudan(trade: Trade, rng: Random) -> Trade:
    return {"exercise": "bermudan", "exercise_times": int(rng.choice([4, 12, 36]))}


def _terms(**terms: Any) -> Callable[[Trade, Random], Trade]:
    return lambda trade, rng: terms


_DIGITAL, _AMERICAN, _ASIAN = _terms(product="digital"), _terms(exercise="american"), _terms(product="asian")
_MONTHLY, _GEOMETRIC = _terms(fixings=6), _terms(average="geometric")
# For each row of the table, the ways to make one of its trades from a European.
KINDS: dict[str, list[list[Callable[[Trade, Random], Trade]]]] = {
    "vanillas and digitals": [[], [_DIGITAL], [_future], [_cash]],
    "barriers": [[_barrier], [_barrier, _cash], [_barrier, _future]],
    "Asians": [[_ASIAN], [_ASIAN, _MONTHLY], [_ASIAN, _GEOMETRIC]],
    "Europeans on two assets": [[_two_assets, _rainbow], [_two_assets, _basket]],
    "early exercise": [[_AMERICAN], [_bermudan], [_AMERICAN, _cash], [_bermudan, _future]],
    "early exercise on two assets": [
        [_two_assets, product, exercise] for exercise in (_AMERICAN, _bermudan) for product in (_rainbow, _basket)
    ],
    "Heston vanillas and digitals": [[_heston], [_DIGITAL, _heston]],
    "Heston barriers": [[_barrier, _heston]],
    "Heston Asians": [[_ASIAN, _GEOMETRIC, _heston], [_ASIAN, _GEOMETRIC, _MONTHLY, _heston]],
    "Heston early exercise": [[_AMERICAN, _heston], [_bermudan, _heston]],
    "touches and double barriers": [[_barrier, _touch], [_barrier, _double], [_barrier, _double, _touch]],
    "local vol": [[_local_vol], [_DIGITAL, _local_vol], [_barrier, _local_vol], [_bermudan, _local_vol]],
}


def draw(kind: str, count: int, seed: int = 0) -> list[Trade]:
    rng, trades = np.random.default_rng([seed, list(KINDS).index(kind)]), []
    for number in range(count):
        trade = _one_asset(rng)
        for change in KINDS[kind][number % len(KINDS[kind])]:
            trade |= change(trade, rng)
        trades.append({name: value for name, value in trade.items() if value is not None})
    return trades


class Truth(NamedTuple):
    price: float
    # How far its own method may be off.
    error: float


def truth_of(trade: Trade) -> Truth:
    if trade.get("product") == "asian" and ("kappa" in trade or ("fixings" in trade and "average" not in trade)):
        from bench.peers.asians import discrete_arithmetic, geometric_under_heston

        return Truth((geometric_under_heston if "kappa" in trade else discrete_arithmetic)(trade), 1e-6 * _SPOT)
    [result] = gp.price_book([trade | ({"method": "tree"} if trade.get("product") == "basket" else {})])
    assert result.stderr is None, (trade, result)
    usual = {"analytic": 1e-10, "pde": 1e-7, "tree": 1e-5}[result.method] * _SPOT
    return Truth(result.price, getattr(result.details, "error", usual))


class Verdict(NamedTuple):
    is_right: bool
    is_warned: bool
    # Whether the 95% interval, and that widened by the bias, hold the truth.
    is_covered: bool
    is_covered_with_bias: bool


def judge(result: gp.Result, truth: Truth) -> Verdict:
    miss, reach = max(abs(result.price - truth.price) - truth.error, 0.0), result.ci_high - result.price
    is_warned = any(doubt in warning for warning in result.warnings for doubt in _DOUBTS)
    return Verdict(miss <= SIGMAS * result.stderr + result.bias, is_warned, miss <= reach, miss <= reach + result.bias)


def study(each: int = 30, seed: int = 4) -> None:
    """The sizes of an exercise rule's loss were set on the trades of lower seeds."""
    verdicts: dict[str, list[Verdict]] = defaultdict(list)
    for kind in KINDS:
        for number, trade in enumerate(draw(kind, each, seed)):
            [result], truth = gp.price_book([trade | {"method": "mc", "seed": number}]), truth_of(trade)
            verdicts[kind].append(verdict := judge(result, truth))
            if verdict.is_warned or not verdict.is_right:
                print(verdict, trade, truth, result, sep="\n  ", flush=True)
    verdicts["all"] = [verdict for own in verdicts.values() for verdict in own]
    rows = [
        [
            kind,
            len(own),
            sum(not each.is_right and not each.is_warned for each in own),
            sum(not each.is_right and each.is_warned for each in own),
            sum(each.is_right and each.is_warned for each in own),
            f"{np.mean([each.is_covered for each in own]):.0%}",
            f"{np.mean([each.is_covered_with_bias for each in own]):.0%}",
        ]
        for kind, own in verdicts.items()
    ]
    headings = ["trades", "count", "wrong in silence", "wrong, warned", "right, warned", "covered", "with bias"]
    print_table("Random trades at default settings", headings, rows)


if __name__ == "__main__":
    study()
