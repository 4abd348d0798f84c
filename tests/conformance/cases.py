"""Every model with every product, on one asset and on three, built from their tables and the names of their fields.

A new model or product is tested as soon as it is listed. A new field of a model needs a value here, and says so.
"""

from dataclasses import dataclass

import numpy as np
import pytest

import gpupricer as gp
from bench.smile_surface import surface
from gpupricer.models import MODELS
from gpupricer.products import PRODUCTS, check_assets
from gpupricer.spec import all_fields

DATES = (0.25, 0.5, 0.75, 1.0)
TIMES, STRIKES = np.array([0.5, 1.0]), np.array([75, 100, 130.0])

# For three assets. One asset takes the first entry of each list.
MARKET = {
    "spot": [100.0, 96.0, 105.0],
    "rate": gp.Curve(TIMES, [0.04, 0.05]),
    "dividend": [0.02, 0.01, 0.03],
    "funding_spread": 0.01,
    "asset_rate": 0.03,
    "fx_vol": 0.15,
    "fx_correlation": [0.5, -0.4, 0.3],
    "cash_dividends": [gp.Curve([0.375], [amount]) for amount in (1.5, 1.0, 2.0)],
    "vol": [gp.Curve(TIMES, [0.22, 0.25]), 0.3, 0.2],
    "v0": [0.05, 0.08, 0.04],
    "kappa": [2.0, 1.5, 2.5],
    "theta": [0.06, 0.07, 0.05],
    "xi": [0.4, 0.3, 0.35],
    "rho": [-0.6, -0.4, -0.5],
    "mixing": 0.8,
    "jump_intensity": [0.8, 0.5, 1.2],
    "jump_mean": -0.1,
    "jump_vol": 0.12,
    "correlation": ((1.0, 0.5, 0.3), (0.5, 1.0, 0.4), (0.3, 0.4, 1.0)),
}
SURFACES = [surface(TIMES, STRIKES, vol, rho, 0.6) for vol, rho in [(0.24, -0.6), (0.3, -0.4), (0.2, -0.5)]]

# What makes each model Black-Scholes at these vols.
FLAT_VOLS = [0.24, 0.3, 0.2]
FLAT = {"v0": [vol**2 for vol in FLAT_VOLS], "theta": [vol**2 for vol in FLAT_VOLS], "xi": [1e-4] * 3}
FLAT |= {"jump_mean": 0.0, "jump_vol": 0.0}
# These then play no part.
FLAT |= {name: MARKET[name] for name in ("kappa", "rho", "mixing", "jump_intensity")}
FLAT_SURFACES = [gp.Surface(TIMES, STRIKES, np.full((2, 3), vol)) for vol in FLAT_VOLS]

TERMS = {
    "maturity": 1.0,
    "type": "put",
    "strike": 102.0,
    "barrier": 80.0,
    "barrier_type": "down_out",
    "rebate": 2.0,
    "fixings": DATES,
    "initial": [100.0, 96.0, 105.0],
    "call_times": DATES,
    "coupon_times": DATES,
    "resets": DATES,
    "coupon": 0.02,
    "coupon_level": 0.85,
    "protection": 0.75,
}
# A product that has all the fields of one of these is tested that way too.
VARIANTS = {
    "bermudan": {"exercise": "bermudan", "exercise_times": DATES},
    "discrete": {"monitoring": DATES, "payment_lag": 0.2},
    "callable": {"called_by": "issuer", "call_times": DATES[:-1], "coupon": 0.035, "memory": True, "payment_lag": 0.2},
    "participating": {"participation": 1.5, "cap": 1.3, "performance": "basket", "knock_in_times": DATES},
}


class Cliquet(gp.Product):
    """A product of a user's own, with state, cash flows, a kink and a jump."""

    resets: tuple[float, ...]

    def dates(self):
        return self.resets

    def start(self, xp, spots):
        return 100.0, 0.0

    def step(self, xp, state, spots, time):
        last, total = state
        level = xp.mean(spots, axis=0)
        return level, total + xp.clip(level / last - 1, -0.05, 0.1)

    def cash_flow(self, xp, state, spots, time):
        return xp.where(xp.min(spots, axis=0) > 95, 1.0, 0.0)

    def payoff(self, xp, state, spots):
        return 100 * xp.maximum(state[1], 0)


def takes_surface(model_class):
    return "vol" in model_class.model_fields and "Surface" in str(model_class.model_fields["vol"].annotation)


def _for_assets(terms, assets):
    chosen = {name: value for name, value in terms.items() if assets > 1 or name != "correlation"}
    return {name: value[0] if assets == 1 and isinstance(value, list) else value for name, value in chosen.items()}


def model_of(name, assets, is_flat=False):
    kind = MODELS[name]
    vols = (FLAT_SURFACES if is_flat else SURFACES) if takes_surface(kind) else FLAT_VOLS if is_flat else MARKET["vol"]
    values = MARKET | (FLAT if is_flat else {}) | {"vol": vols}
    for field in kind.model_fields.keys() - values.keys():
        raise LookupError(f"the model {name} has the field {field}: give it a value in MARKET, in {__name__}")
    for field in kind.model_fields.keys() - FLAT.keys() - gp.BlackScholes.model_fields.keys() if is_flat else ():
        raise LookupError(f"give {field} the value that makes the model {name} Black-Scholes in FLAT, in {__name__}")
    return kind(**_for_assets({field: values[field] for field in kind.model_fields}, assets))


def _products(assets):
    for name, kind in (PRODUCTS | {"own": Cliquet}).items():
        if kind in (gp.Share, gp.Autocallable):  # One has no paths, and the other is a note. Each has its own test.
            continue
        terms = _for_assets({field: TERMS[field] for field in kind.model_fields if field in TERMS}, assets)
        try:
            check_assets(kind(**terms), assets)
        except gp.InputError:
            assert assets > 1
            continue
        yield name, kind(**terms)
        for variant, more in VARIANTS.items():
            if more.keys() <= all_fields(kind).keys():
                yield f"{variant} {name}", kind(**terms | more)


BOOKS = {assets: dict(_products(assets)) for assets in (1, 3)}


@dataclass(frozen=True)
class Case:
    model_name: str
    assets: int
    product_name: str = ""

    @property
    def model(self):
        return model_of(self.model_name, self.assets)

    @property
    def product(self):
        return BOOKS[self.assets][self.product_name]

    def __str__(self):
        return f"{self.model_name}-{self.assets}-{self.product_name}".rstrip("-")


MARKETS = [Case(name, assets) for name in MODELS for assets in BOOKS]
TRADES = [Case(each.model_name, each.assets, product) for each in MARKETS for product in BOOKS[each.assets]]


# All the cases of these models would take two hours, mostly to compile. CI runs those that are named.
SAMPLED = {
    "merton": {"merton-1", "merton-3", "merton-1-barrier", "merton-1-asian", "merton-1-own", "merton-3-callable note"},
    "bates": {"bates-1", "bates-1-bermudan vanilla", "bates-1-touch", "bates-3-worst_of"},
    "slv": {"slv-1-barrier", "slv-1-callable note"},
}

# The longest of the other cases, whose payoffs CI runs in other models and on one asset.
LEFT_OUT = {"heston-3-participating note", "heston-3-callable note", "local_vol-3-participating note"}


def each_of(cases, *quick, sampled=()):
    """Runs a test on every case. Those that are not named here are marked slow, or exhaustive if CI leaves them out."""
    assert {*quick, *sampled} <= set(map(str, cases))

    def marks(case):
        is_in_ci = case.model_name not in SAMPLED or str(case) in {*sampled, *SAMPLED[case.model_name]}
        is_in_ci &= str(case) not in LEFT_OUT
        return () if str(case) in quick else pytest.mark.slow if is_in_ci else pytest.mark.exhaustive

    return pytest.mark.parametrize("case", [pytest.param(case, marks=marks(case)) for case in cases], ids=str)
