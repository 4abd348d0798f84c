"""Every model's paths have the right distribution, and every way to sample a trade gives the same price."""

import importlib
import itertools
import math
import pkgutil

import numpy as np
import pytest

import gpupricer as gp
from gpupricer import models
from gpupricer.book.vocabulary import FIELDS
from gpupricer.methods.base import Trade
from gpupricer.models import MODELS, Model, market_of
from gpupricer.montecarlo.dynamics.table import DYNAMICS
from gpupricer.pricers import choose_method
from gpupricer.products import is_early, payment_dates
from tests.conformance.cases import DATES, MARKETS, TRADES, each_of
from tests.conformance.checks import SIGMAS, assert_agree

# What the default steps may leave, as a share of the price.
STEP_BIAS = 0.001
# A control would give these their formula, and so test nothing.
PLAIN = gp.MonteCarlo(paths=2**19, control_variate=False)
# Those that are in no table too.
for module in pkgutil.iter_modules(models.__path__, f"{models.__name__}."):
    importlib.import_module(module.name)
WRITTEN = [each for each in Model.__subclasses__() if each.__module__.startswith(models.__name__)]


class CallOnOne(gp.Product):
    asset: int
    strike: float

    def dates(self):
        return [time for time in DATES if time <= self.maturity]

    def payoff(self, xp, state, spots):
        return xp.maximum(spots[self.asset] - self.strike, 0)


def alone(model, asset):
    fields = {name: getattr(model, name) for name in model.model_fields_set - {"correlation"}}
    return type(model)(**{name: each[asset] if isinstance(each, tuple) else each for name, each in fields.items()})


def without(model, *names):
    return type(model)(**{name: value for name, value in model if name not in names})


def prepaid_forward(model, time):
    """For a time from the one cash dividend to the rate's first pillar."""
    discount = math.exp(-(model.rate.values[0] + model.funding_spread) * time)
    if model.cash_dividends is None:
        return model.spot * discount
    carry = model.asset_rate - model.dividend
    [paid_at], [amount] = model.cash_dividends.times, model.cash_dividends.values
    return (model.spot - amount * math.exp(-carry * paid_at)) * math.exp(carry * time) * discount


def assert_near(result, truth):
    assert 0 < result.stderr < 0.005 * truth
    assert abs(result.price - truth) < SIGMAS * result.stderr + STEP_BIAS * truth


@pytest.mark.parametrize("model", WRITTEN, ids=lambda model: getattr(model, "_name", model.__name__))
def test_a_model_is_in_every_table(model):
    assert hasattr(model, "_name"), "set _name, which is what a book calls it"
    assert model in MODELS.values(), "list it in MODELS, in models/__init__.py"
    assert model in DYNAMICS, "list it in DYNAMICS, in montecarlo/dynamics/table.py"
    assert not model.model_fields.keys() - FIELDS.keys(), (
        "give each field a type from field_types.py, so that files can hold it"
    )


def test_no_model_inherits_methods_that_know_nothing_of_its_fields():
    for model, parent in itertools.permutations(MODELS.values(), 2):
        added = model.model_fields.keys() - parent.model_fields.keys()
        assert not (issubclass(model, parent) and added), f"{parent.__name__}'s methods ignore {added}: subclass Model"


@each_of(MARKETS, "heston-3", "local_vol-1", sampled=["slv-1", "slv-3"])
def test_the_discounted_spot_is_a_martingale(case):
    model = without(case.model, "fx_vol", "fx_correlation")
    for asset in range(case.assets):
        result = gp.price(CallOnOne(maturity=0.5, asset=asset, strike=0), model, PLAIN)
        assert 0 < result.stderr < 0.03
        assert abs(result.price - prepaid_forward(alone(model, asset), 0.5)) < SIGMAS * result.stderr


@each_of(MARKETS, "heston-3", "local_vol-1", sampled=["slv-1", "slv-3"])
def test_a_european_has_the_price_of_its_formula_or_grid(case):
    call, model = gp.Vanilla(type="call", strike=100, maturity=1), case.model
    for names in (["cash_dividends"], ["fx_vol", "fx_correlation"]):  # Only a grid takes these in every model.
        if isinstance(choose_method(Trade(call, alone(model, 0))), gp.MonteCarlo):
            model = without(model, *names)
    for asset, strike in zip(range(case.assets), (100, 85, 115), strict=False):
        truth = gp.price(call.replace(strike=strike), alone(model, asset))
        assert truth.method != "mc", "list a formula for the model's European in methods/formulas/pricer.py"
        assert_near(gp.price(CallOnOne(maturity=1, asset=asset, strike=strike), model, PLAIN), truth.price)


@each_of(TRADES, "local_vol-1-barrier")
def test_the_price_is_the_same_however_it_is_sampled(case):
    def priced(backend=None, **settings):
        result = gp.price(case.product, case.model, gp.MonteCarlo(**{"steps": 16} | settings), backend=backend)
        return {("price",): (result.price, result.stderr)}

    # An exercise rule varies with the paths that it was fitted on.
    share, usual = 0.003 * is_early(case.product), priced(paths=2**17)
    assert_agree(priced(paths=2**17, seed=1, control_variate=False), usual, share)
    assert_agree(priced(paths=2**16, seed=2, sampler="sobol"), usual, share)
    eager, fused = (priced(gp.get_backend("numpy", fuse=fuse), paths=2**12)["price",] for fuse in (False, True))
    np.testing.assert_allclose(eager, fused, rtol=1e-7, atol=1e-9)


@each_of([case for case in TRADES if payment_dates(case.product) is not None], "local_vol-1-discrete barrier")
def test_the_cash_flows_add_up_to_the_price(case):
    result = gp.price(case.product, case.model, gp.MonteCarlo(paths=2**16, steps=16), cash_flows=True)
    columns = {name: np.array([row[name] for row in result.cash_flows]) for name in result.cash_flows[0]}
    discounts = market_of(case.model).discount(columns["time"])
    # The dates' errors may all go one way.
    stderr = math.hypot(result.stderr, discounts @ columns["amount_stderr"])
    assert abs(discounts @ columns["amount"] - result.price) < SIGMAS * stderr < 0.2 * result.price
    assert columns["end_probability"].sum() == pytest.approx(1)
