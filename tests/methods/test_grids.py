"""Trees and quantization."""

import numpy as np
import pytest

import gpupricer as gp
from tests.truth import assert_within_error, black_scholes, call_greeks

MARKET = gp.BlackScholes(spot=100, vol=0.3, rate=0.04)
EUROPEAN = gp.Vanilla(type="put", strike=100, maturity=0.5)
AMERICAN = EUROPEAN.replace(exercise="american")
BERMUDAN = EUROPEAN.replace(exercise="bermudan", exercise_times=10)
CURVES = gp.BlackScholes(spot=100, vol=gp.Curve([0.2, 0.5], [0.4, 0.3]), rate=gp.Curve([0.1, 0.5], [0.0, 0.09]))


@pytest.mark.parametrize(
    ("steps", "expected"), [(1, 9.47232), (10, 7.45896), (100, 7.57213), (1000, 7.58325), (10_000, 7.58434)]
)
def test_the_plain_tree_is_cox_ross_and_rubinsteins(steps, expected):
    assert gp.price(AMERICAN, MARKET, gp.Tree(steps=steps)).price == pytest.approx(expected, abs=5e-6)


@pytest.mark.parametrize("lattice", ["crr", "centred"])
def test_both_lattices_reach_dates_between_steps(lattice):
    option = BERMUDAN.replace(strike=115, exercise_times=[0.1234, 0.3141])
    exact = gp.price(option, MARKET, "analytic").price
    assert gp.price(option, MARKET, gp.Tree(lattice=lattice)).price == pytest.approx(exact, abs=5e-5)
    assert gp.price(option, MARKET, gp.Tree(lattice=lattice, steps=2000)).price == pytest.approx(exact, abs=2e-3)


def test_crr_is_refused_where_its_probability_is_none():
    quiet = MARKET.replace(vol=0.001)
    with pytest.raises(gp.InputError, match="lattice to centred"):
        gp.price(AMERICAN, quiet, gp.Tree(steps=100))
    assert gp.price(AMERICAN.replace(type="call"), quiet, gp.Tree(steps=100, lattice="centred")).price == pytest.approx(
        1.980133
    )


@pytest.mark.parametrize("correlation", [-1, -0.5, 0.6, 1])
@pytest.mark.parametrize("method", [gp.Tree(), gp.Tree(steps=400)], ids=["smoothed", "plain"])
def test_two_assets_against_stulz(correlation, method):
    option = gp.WorstOf(type="call", strike=90, maturity=1)
    market = MARKET.replace(spot=[100, 104], vol=[0.3, 0.2], correlation=correlation)
    assert gp.price(option, market, method).price == pytest.approx(
        gp.price(option, market).price, abs=0.02 if method.steps else 5e-4
    )


def test_the_american_basket():
    market = MARKET.replace(spot=[100, 100], vol=[0.3, 0.2], correlation=0)
    assert gp.price(gp.Basket(**dict(AMERICAN)), market).price == pytest.approx(4.29283, abs=3e-4)


@pytest.mark.parametrize(("assets", "steps"), [(3, 2000), (6, None), (100, 10)])
def test_a_tree_too_large_is_refused(assets, steps):
    with pytest.raises(gp.InputError, match=r"too large.*nodes.*mc"):
        gp.price(
            gp.BestOf(**dict(AMERICAN)), MARKET.replace(spot=[100] * assets, correlation=0.2), gp.Tree(steps=steps)
        )


def test_the_value_along_a_path():
    times, spots = [0, 0.1, 0.3333, 0.45, 0.5], [100, 131, 88, 70, 96]
    expected = [
        black_scholes("put", spot, 100, 0.5 - time, 0.3, 0.04) for time, spot in zip(times[:-1], spots, strict=False)
    ]
    assert gp.price(EUROPEAN, MARKET, "tree").details.value_along(times, spots) == pytest.approx(
        [*expected, 4], abs=2e-3
    )
    assert gp.price(AMERICAN, MARKET, "tree").details.value_along(times, spots)[[0, 3]] == pytest.approx(
        [7.58447, 30], abs=2e-3
    )


@pytest.mark.parametrize("method", ["tree", "quantization"])
def test_curves_are_honoured(method):
    assert_within_error(gp.price(BERMUDAN, CURVES, "mc"), gp.price(BERMUDAN, CURVES, method).price, bias=5e-4)


@pytest.mark.parametrize("type", ["call", "put"])
@pytest.mark.parametrize("amounts", [[3, 3], [30, 90]], ids=["small", "wiping out"])
def test_cash_dividends_by_tree_and_by_simulation(type, amounts):
    market = MARKET.replace(cash_dividends=gp.Curve([0.125, 0.4], amounts))
    for option in (EUROPEAN.replace(type=type), BERMUDAN.replace(type=type)):
        tree = gp.price(option, market, "tree")
        simulated = gp.price(option, market, gp.MonteCarlo(paths=2**19, sampler="sobol"))
        assert_within_error(simulated, tree.price, bias=1e-3 + 1e-3 * tree.price * (option.exercise == "bermudan"))


def test_random_grids_overprice_and_optimal_ones_do_not():
    option = BERMUDAN.replace(exercise_times=25)
    truth = gp.price(option, MARKET, "tree").price
    optimal = gp.price(option, MARKET, "quantization")
    assert optimal.price == pytest.approx(truth, abs=5e-4)
    assert gp.price(option, MARKET, gp.Quantization(grid="random", points=50, paths=1000)).price > 1.02 * truth
    function, inside = optimal.details, slice(50, 350, 30)
    spots = function.spots[12, 0, inside]
    along = gp.price(option, MARKET, "tree").details.value_along([function.times[12]] * len(spots), spots)
    np.testing.assert_allclose(function.values[12, inside], along, atol=3e-3)


def test_quantization_on_two_assets():
    option = gp.BestOf(type="call", strike=100, maturity=3, exercise="bermudan", exercise_times=9)
    market = gp.BlackScholes(spot=[100, 100], vol=0.2, rate=0.05, dividend=0.1, correlation=0)
    assert_within_error(gp.price(option, market, gp.Quantization(points=128, paths=2**16)), 13.90182, bias=0.07)
    # More cells than the paths can fill.
    assert np.isfinite(gp.price(option, market, gp.Quantization(points=128, paths=128)).details.values).all()


def test_a_european_is_not_exercised_before_a_dividend_at_maturity():
    market, call = MARKET.replace(cash_dividends=gp.Curve([0.5], [5])), EUROPEAN.replace(type="call")
    assert gp.price(call, market, "tree").price == pytest.approx(
        black_scholes("call", 100, 105, 0.5, 0.3, 0.04), abs=1e-3
    )
    american = gp.price(call.replace(exercise="american"), market, "tree", greeks=True)
    assert american.greeks == pytest.approx(call_greeks(100, 100, 0.5, 0.3, 0.04, 0), rel=0.02)


def test_an_american_can_be_exercised_while_no_variance_passes():
    market = gp.BlackScholes(spot=100, vol=gp.Curve([1, 4], [0.2, 0.1]), rate=0.2, dividend=0.6)
    put = AMERICAN.replace(maturity=4)
    assert_within_error(
        gp.price(put, market, gp.MonteCarlo(paths=2**15, steps=100)), gp.price(put, market, "tree").price, 0.01
    )


def test_a_dividend_beyond_the_lattice_goes_to_another_method():
    market = gp.BlackScholes(spot=100, vol=0.001, rate=0, cash_dividends=gp.Curve([0.25], [95]))
    result = gp.price(EUROPEAN.replace(type="call", strike=2), market)
    assert (result.method, result.price) == ("pde", pytest.approx(3.0, abs=1e-3))
    with pytest.raises(gp.InputError, match="no node lies near"):
        gp.price(EUROPEAN.replace(type="call", strike=2), market, "tree")


def test_a_thin_exercise_region_is_not_missed_between_nodes():
    option = gp.WorstOf(type="call", strike=107, maturity=3, exercise="bermudan", exercise_times=12)
    market = gp.BlackScholes(spot=[95, 109], vol=[0.25, 0.33], rate=0.02, dividend=[0.04, 0.02], correlation=-0.2)
    assert_within_error(gp.price(option, market, gp.MonteCarlo(paths=2**21)), gp.price(option, market, "tree").price)
