"""The built-in trades of `gpupricer parity`: every product, model and method, and every kind of kernel.

The tests run these through each GPU layer, so a trade added here is covered by all of them. One with
"Greeks" in its name is priced with them, and one with "derivatives" with every table.
"""

from typing import Any

from gpupricer.arrays import Array, Namespace
from gpupricer.book.vocabulary import build_trade
from gpupricer.methods.base import SharedPaths
from gpupricer.methods.figures import Wanted
from gpupricer.parity.comparison import ParityCase
from gpupricer.products import Product


class _CallableNote(Product):
    """A product as a user would write it, with a state, coupons and early exercise."""

    strike: float

    def dates(self) -> int:
        return 4

    def start(self, xp: Namespace, spots: Array) -> Any:
        return {"lowest": spots[0, ...], "safe": True}

    def step(self, xp: Namespace, state: Any, spots: Array, time: Array) -> Any:
        lowest = xp.minimum(state["lowest"], spots[0, ...])
        return {"lowest": lowest, "safe": state["safe"] & (lowest > 0.8 * self.strike)}

    def cash_flow(self, xp: Namespace, state: Any, spots: Array, time: Array) -> Array:
        return xp.where(state["safe"], time, 0.0)

    def payoff(self, xp: Namespace, state: Any, spots: Array) -> Array:
        return xp.maximum(self.strike - spots[0, ...], 0.0)

    def exercise_value(self, xp: Namespace, state: Any, spots: Array, time: Array) -> Array:
        return self.strike - 0.5 * (spots[0, ...] + state["lowest"])


_ONE = {"spot": 100.0, "vol": 0.25, "rate": 0.05, "dividend": 0.01}
_PAIR = {"spot": [100.0, 95.0], "correlation": 0.4}
_TWO = _ONE | _PAIR | {"vol": [0.25, 0.3]}
_THREE = _ONE | {"spot": [100.0, 95.0, 105.0], "vol": [0.25, 0.3, 0.2], "correlation": 0.3, "dividend": 0.08}
_VARIANCE = {"v0": 0.04, "kappa": 1.5, "theta": 0.06, "xi": 0.9, "rho": -0.7}
_HESTON = {"model": "heston", "spot": 100.0, "rate": 0.05} | _VARIANCE
_JUMPS = {"jump_intensity": 1.5, "jump_mean": -0.1, "jump_vol": 0.15}
_CURVES = {
    "spot": 100.0,
    "vol": {"times": [0.5, 1], "values": [0.3, 0.25]},
    "rate": {"times": [0.5, 1], "values": [0.02, 0.03]},
}
_CASH = _ONE | {"cash_dividends": {"times": [0.4], "values": [4.0]}}
_SURFACE = {"times": [0.5, 1], "strikes": [80, 100, 120], "vols": [[0.3, 0.25, None], [0.28, 0.24, 0.22]]}
_SMILE = {"model": "local_vol", "vol": _SURFACE}
_QUANTO = {"funding_spread": 0.01, "asset_rate": 0.02, "fx_vol": 0.12, "fx_correlation": 0.5}

_CALL = {"type": "call", "strike": 100.0, "maturity": 1.0}
_PUT = _CALL | {"type": "put"}
_BARRIER = _CALL | {"product": "barrier", "barrier": 90.0, "barrier_type": "down_out", "rebate": 2.0}
_ASIAN = _CALL | {"product": "asian"}
_TOUCH = {"product": "touch", "maturity": 1.0, "barrier": [80.0, 125.0], "barrier_type": "double_in", "paid": "at_hit"}
_NOTE = {"product": "autocallable", "maturity": 1.0, "initial": 100.0, "call_times": 2, "coupon": 0.04, "memory": True}
_NOTE |= {"coupon_level": 0.8, "protection": 0.7, "knock_in_times": 4}
_CALLABLE = {"product": "note", "coupon_times": 4, "called_by": "issuer", "payment_lag": 0.01, "training_paths": 3000}
_DATES = {"exercise": "bermudan", "exercise_times": 6}
# Not a whole number of blocks.
_MC = {"method": "mc", "paths": 6000, "seed": 2**40 + 7}
_EARLY = _MC | _DATES | {"training_paths": 3000}
_SMALL_GRID = {"method": "pde", "points": 16, "steps": 2}
_SAMPLED_GRIDS = {"method": "quantization", "points": 16, "paths": 3000}

_TRADES: dict[str, dict[str, Any]] = {
    "vanilla": _CALL | _ONE | _MC,
    "digital with Greeks": _CALL | _ONE | _MC | {"product": "digital"},
    "barrier": _BARRIER | _ONE | _MC,
    "discrete barrier": _BARRIER | _CURVES | _MC | {"barrier": 120.0, "barrier_type": "up_in", "monitoring": 13},
    "asian": _ASIAN | _ONE | _MC | {"fixings": 13},
    "continuous asian": _ASIAN | _ONE | _MC | {"strike": None, "strike_type": "floating", "steps": 9},
    "sobol asian": _ASIAN | _ONE | _MC | {"fixings": 7, "sampler": "sobol"},
    "sobol digital": _CALL | _ONE | _MC | {"product": "digital", "sampler": "sobol"},
    "tilted asian": _ASIAN | _ONE | _MC | {"fixings": 3, "strike": 210.0, "paths": 9000},
    "best-of": _CALL | _THREE | _MC | {"product": "best_of"},
    "worst-of": _PUT | _TWO | _MC | {"product": "worst_of", "antithetic": False},
    "basket": _CALL | _THREE | _MC | {"product": "basket"},
    "heston": _CALL | _HESTON | _MC | {"steps": 8},
    "merton barrier with Greeks": _BARRIER | _ONE | _JUMPS | _MC | {"model": "merton", "steps": 4},
    "two-asset bates": _CALL | _HESTON | _JUMPS | _MC | {"model": "bates", "product": "best_of", "steps": 4} | _PAIR,
    "double touch": _TOUCH | _ONE | _MC,
    "two-asset heston": _CALL | _HESTON | _MC | {"product": "best_of", "steps": 4} | _PAIR,
    "local vol barrier": _BARRIER | _CASH | _SMILE | _MC | {"steps": 6},
    "quanto local vol": _CALL | _ONE | _SMILE | _QUANTO | _MC | {"steps": 4},
    "slv barrier": _BARRIER | _CASH | _VARIANCE | _SMILE | _MC | {"model": "slv", "mixing": 0.5, "steps": 4},
    "local vol autocallable": _NOTE | _TWO | _SMILE | _MC | {"steps": 4},
    "issuer-callable note": _NOTE | _TWO | _MC | _CALLABLE,
    "bermudan with upper bound": _PUT | _ONE | _EARLY | {"upper_bound": True, "outer_paths": 40, "inner_paths": 64},
    "bermudan best-of": _CALL | _THREE | _EARLY | {"product": "best_of"},
    "bermudan spread": _PUT | _TWO | _EARLY | {"product": "basket", "weights": [1.0, -1.0], "strike": 8.0},
    "american worst-of": _CALL | _TWO | _MC | {"product": "worst_of", "exercise": "american", "maturity": 0.02},
    "american with cash dividend": _CALL | _CASH | _MC | {"exercise": "american", "steps": 5},
    "heston bermudan": _PUT | _HESTON | _EARLY | {"steps": 12},
    "user's product": {"product": _CallableNote, "strike": 100.0, "maturity": 1.0} | _ONE | _MC,
    "sobol barrier with derivatives": _BARRIER | _CASH | _MC | {"monitoring": 5, "sampler": "sobol"},
    "basket with derivatives": _CALL | _THREE | _MC | {"product": "basket"},
    "heston with derivatives": _CALL | _HESTON | _MC | {"steps": 3, "xi": 0.4},
    "bermudan with derivatives": _CALL | _TWO | _EARLY | {"product": "best_of", "exercise_times": 3, "dividend": 0.08},
    "local vol with derivatives": _CALL | _ONE | _SMILE | _MC | {"steps": 4},
    "vanilla formula": _CALL | _CURVES | {"method": "analytic"},
    "future formula": _CALL | {"model": "black76", "spot": 100.0, "vol": 0.25, "rate": 0.05, "method": "analytic"},
    "digital formula": _PUT | _ONE | {"product": "digital", "method": "analytic"},
    "barrier formula": _BARRIER | _ONE | {"method": "analytic"},
    "double touch formula": _TOUCH | _ONE | {"method": "analytic"},
    "asian formula": _ASIAN | _ONE | {"average": "geometric", "method": "analytic"},
    "two-asset formula": _CALL | _TWO | {"product": "worst_of", "method": "analytic"},
    "tree": _CALL | _CASH | {"exercise": "american", "method": "tree", "steps": 100},
    "smoothed tree": _PUT | _ONE | _DATES | {"method": "tree"},
    "two-asset tree": _PUT | _TWO | _DATES | {"product": "basket", "method": "tree", "steps": 40},
    "quantization": _PUT | _ONE | _DATES | {"method": "quantization", "points": 60},
    "two-asset quantization": _CALL | _TWO | _DATES | _SAMPLED_GRIDS | {"product": "best_of"},
    "american by its boundary": _PUT | _ONE | {"exercise": "american", "method": "pde"},
    "american grid with Greeks": _CALL | _CASH | _SMALL_GRID | {"exercise": "american"},
    "barrier grid": _BARRIER | _CURVES | _SMALL_GRID | {"barrier": 120.0, "barrier_type": "up_in", "monitoring": 3},
    "heston grid": _PUT | _HESTON | _SMALL_GRID | {"exercise": "american"},
    "local vol grid": _PUT | _ONE | _SMILE | _SMALL_GRID | {"exercise": "american"},
    "pde": _ASIAN | _ONE | {"method": "pde", "steps": 20, "points": 60},
}
# Only runs this wide give each thread several paths, and have thousands of blocks meet at the fences at once. There is
# one for each way in which a GPU sums: in registers, in shared memory and by accumulators.
_WIDE = {"paths": 2**21 + 6000}
_WIDE_TRADES = {
    "wide vanilla": _TRADES["vanilla"] | _WIDE,
    "wide bermudan best-of": _TRADES["bermudan best-of"] | _WIDE | {"exercise_times": 2, "training_paths": 2**19},
    "wide digital with Greeks": _TRADES["digital with Greeks"] | _WIDE,
}


def wide_set() -> list[ParityCase]:
    """For a real GPU alone."""
    return [ParityCase(build_trade(fields | {"id": name}), _wanted(name)) for name, fields in _WIDE_TRADES.items()]


def parity_set() -> list[ParityCase]:
    trades = {name: build_trade(fields | {"id": name}) for name, fields in _TRADES.items()}
    shared = SharedPaths(seed=1, dates=(0.1, 0.2, 0.25, 0.4, 0.5, 0.9, 1.0, 1.5))
    trades["asian on shared paths"] = trades["asian"]._replace(id="asian on shared paths", shared=shared)
    among_three = shared._replace(assets=(2, 0), loadings=((0.5, 0.3, 0.66**0.5), (1.0, 0.0, 0.0)))
    name = "heston on a market's shared paths"
    trades[name] = trades["two-asset heston"]._replace(id=name, shared=among_three)
    return [ParityCase(trade, _wanted(name)) for name, trade in trades.items()]


def _wanted(name: str) -> Wanted:
    return Wanted(True, True, True) if "derivatives" in name else Wanted(greeks="Greeks" in name)
