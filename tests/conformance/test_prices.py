"""Every model's paths have the right law, and every way to sample a trade gives the same price."""

import itertools
import math

import numpy as np

import gpupricer as gp
from gpupricer.models import MODELS
from tests.conformance.cases import DATES, MARKETS, TRADES, each_of
from tests.conformance.checks import SIGMAS, assert_agree

# What the default steps may leave, as a share of the price.
STEP_BIAS = 0.001
# A control would give these their formula, and so test nothing.
PLAIN = gp.MonteCarlo(paths=2**19, control_variate=False)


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


def prepaid_forward(model, time):
    """For a time from the one cash dividend to the rate's first pillar."""
    rate = model.rate.values[0]
    if model.cash_dividends is None:
        return model.spot * math.exp(-rate * time)
    [paid_at], [amount] = model.cash_dividends.times, model.cash_dividends.values
    return (model.spot - amount * math.exp((model.dividend - rate) * paid_at)) * math.exp(-model.dividend * time)


def assert_near(result, truth):
    assert 0 < result.stderr < 0.005 * truth
    assert abs(result.price - truth) < SIGMAS * result.stderr + STEP_BIAS * truth


def test_no_model_inherits_methods_that_know_nothing_of_its_fields():
    for model, parent in itertools.permutations(MODELS.values(), 2):
        added = model.model_fields.keys() - parent.model_fields.keys()
        assert not (issubclass(model, parent) and added), f"{parent.__name__}'s methods ignore {added}: subclass Model"


@each_of(MARKETS, "heston-3", "local_vol-1")
def test_the_discounted_spot_is_a_martingale(case):
    for asset in range(case.assets):
        result = gp.price(CallOnOne(maturity=0.5, asset=asset, strike=0), case.model, PLAIN)
        assert 0 < result.stderr < 0.03
        assert abs(result.price - prepaid_forward(alone(case.model, asset), 0.5)) < SIGMAS * result.stderr


@each_of(MARKETS, "heston-3", "local_vol-1")
def test_a_european_has_the_price_of_its_formula_or_grid(case):
    for asset, strike in zip(range(case.assets), (100, 85, 115), strict=False):
        truth = gp.price(gp.Vanilla(type="call", strike=strike, maturity=1), alone(case.model, asset))
        assert truth.method != "mc", "give the model a formula or a grid for a European, against which to check it"
        assert_near(gp.price(CallOnOne(maturity=1, asset=asset, strike=strike), case.model, PLAIN), truth.price)


@each_of(TRADES, "heston-3-autocallable", "local_vol-1-barrier")
def test_the_price_is_the_same_however_it_is_sampled(case):
    def priced(backend=None, **settings):
        result = gp.price(case.product, case.model, gp.MonteCarlo(**{"steps": 16} | settings), backend=backend)
        return {("price",): (result.price, result.stderr)}

    # An exercise rule varies with the paths that it was fitted on.
    share, usual = 0.003 * ("bermudan" in case.product_name), priced(paths=2**17)
    assert_agree(priced(paths=2**17, seed=1, control_variate=False), usual, share)
    assert_agree(priced(paths=2**16, seed=2, sampler="sobol"), usual, share)
    eager, fused = (priced(gp.get_backend("numpy", fuse=fuse), paths=2**12)["price",] for fuse in (False, True))
    np.testing.assert_allclose(eager, fused, rtol=1e-7, atol=1e-9)
