"""Every derivative of every trade, against bumps of its price and against Black-Scholes."""

import gpupricer as gp
from gpupricer.fusion import UntraceableError
from gpupricer.models import MODELS
from gpupricer.montecarlo.derivatives.pathwise import Pathwise
from gpupricer.result import numbers_in
from tests.conformance.bumps import Bumper
from tests.conformance.cases import MARKETS, TRADES, each_of, model_of, takes_surface
from tests.conformance.checks import EVERYTHING, assert_agree, figures_of

# Steps are given, so that a bumped price is on the grid that the derivatives are on. No bump changes their count.
METHOD = gp.MonteCarlo(paths=2**17, steps=14)
# A central difference over these bumps, and an exercise rule fitted anew, are each good to about a hundredth.
BUMP_BIAS = 0.02
# A flat model differs from Black-Scholes by its fit, and by the controls and the exercise rule that it gets.
FLAT_BIAS = 0.005


def figures(product, model, seed=1):
    result = gp.price(product, model, METHOD.replace(seed=seed), **EVERYTHING)
    assert not [warning for warning in result.warnings if "from bumps" in warning]
    return figures_of(result) | {("price", "", ()): (result.price, result.stderr)}


def theta_by_bumps(case, monkeypatch):
    """No surface holds the local vol still while time passes, so this takes the package's other route."""

    def refuse(*_):
        raise UntraceableError("a test said so")

    monkeypatch.setattr(Pathwise, "read_survey", refuse)
    return figures_of(gp.price(case.product, case.model, METHOD, greeks=True))["greeks", "theta", ()]


@each_of(TRADES, "heston-1-asian", "black_scholes-3-own", "black76-1-bermudan vanilla")
def test_every_figure_matches_a_bump_of_the_price(case, monkeypatch):
    found, truth = figures(case.product, case.model), Bumper(case.product, case.model, METHOD).figures()
    if takes_surface(type(case.model)):
        truth["greeks", "theta", ()] = theta_by_bumps(case, monkeypatch)
    assert found.keys() - truth.keys() == {("price", "", ())}
    assert_agree(found, truth, BUMP_BIAS)


@each_of([case for case in MARKETS if case.assets == 1], "local_vol-1")
def test_a_share_moves_with_its_spot_and_nothing_else(case):
    result = gp.price(gp.Share(), case.model, **EVERYTHING)
    assert (result.price, result.greeks.pop("delta"), result.sensitivities.pop("spot")) == (case.model.spot, 1, 1)
    assert set(numbers_in([result.cross_gammas, *result.greeks.values(), *result.sensitivities.values()])) == {0}


@each_of(TRADES, "local_vol-1-barrier")
def test_default_steps_give_the_figures_that_many_steps_do(case):
    """Only here does a model choose its steps, and is their bias taken out."""
    usual, fine = (gp.MonteCarlo(paths=2**16), gp.MonteCarlo(paths=2**16, steps=96, seed=1))
    found, truth = (gp.price(case.product, case.model, method, greeks=True) for method in (usual, fine))
    found, truth = (figures_of(each) | {("price", "", ()): (each.price, each.stderr)} for each in (found, truth))
    assert_agree(found, truth, FLAT_BIAS)


def can_be_flat(case):
    """Any model that has more than Black-Scholes's fields, or a surface."""
    kind = MODELS[case.model_name]
    return takes_surface(kind) or not kind.model_fields.keys() <= gp.BlackScholes.model_fields.keys()


@each_of([case for case in TRADES if can_be_flat(case)], "local_vol-3-worst_of", "heston-1-asian")
def test_a_flat_model_has_the_figures_of_black_scholes(case):
    flat, plain = (model_of(name, case.assets, is_flat=True) for name in (case.model_name, "black_scholes"))
    found, truth = figures(case.product, flat), figures(case.product, plain, seed=2)
    assert_agree(found, {key: each for key, each in truth.items() if key[1] != "vol"}, FLAT_BIAS)
