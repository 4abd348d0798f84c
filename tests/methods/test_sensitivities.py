"""The tables' shapes, and their values by every method that does not simulate."""

import csv
import json

import numpy as np
import pytest

import gpupricer as gp
from gpupricer.result import numbers_in
from tests.truth import call_greeks, exchange_greeks

TERMS = {"type": "call", "strike": 105, "maturity": 1.5}
CALL, ONE = gp.Vanilla(**TERMS), gp.BlackScholes(spot=100, vol=0.25, rate=0.05, dividend=0.02)
FLAGS = "--type call --strike 100 --maturity 1 --product best_of --spot 100|95 --vol 0.2 --rate 0.5:0.02|2:0.03"


@pytest.mark.parametrize(
    ("method", "share"), [("analytic", 1e-6), ("pde", 1e-4), ("tree", 1e-3), ("quantization", 2e-2)]
)
def test_every_method_against_black_scholes(method, share):
    found, truth = (
        gp.price(CALL, ONE, method, sensitivities=True, cross_gammas=True),
        call_greeks(100, 105, 1.5, 0.25, 0.05, 0.02),
    )
    expected = {"spot": truth["delta"], "vol": truth["vega"], "rate": truth["rho"], "dividend": -150 * truth["delta"]}
    assert found.sensitivities == pytest.approx(expected, rel=share)
    assert found.cross_gammas == [[pytest.approx(truth["gamma"], rel=5 * share)]]
    assert (found.greeks, found.sensitivities_stderr, found.price) == (None, None, gp.price(CALL, ONE, method).price)


@pytest.mark.parametrize(
    ("product", "market", "other"),
    [
        (CALL.replace(type="put", exercise="american"), ONE, "tree"),
        (CALL, ONE.replace(cash_dividends=gp.Curve([0.4, 1.2], [3, 2]), vol=gp.Curve([1, 2], [0.3, 0.25])), "tree"),
        (CALL, gp.Heston(spot=100, rate=0.03, v0=0.05, kappa=1.5, theta=0.06, xi=0.5, rho=-0.6), "analytic"),
    ],
    ids=["american", "cash dividends", "heston"],
)
def test_the_grid_agrees_with_another_method(product, market, other):
    found, expected = (gp.price(product, market, method, sensitivities=True) for method in ("pde", other))
    assert numbers_in(found.sensitivities) == pytest.approx(numbers_in(expected.sensitivities), rel=5e-3, abs=2e-3)


def test_cross_gammas_against_margrabe():
    market = gp.BlackScholes(spot=[100, 90], vol=[0.3, 0.2], rate=0.04, correlation=0.4)
    found = gp.price(gp.BestOf(type="call", strike=0, maturity=2), market, sensitivities=True, cross_gammas=True)
    first, second = exchange_greeks([100, 90], [0.3, 0.2], 0.4, 2)["gamma"]
    cross = -first * 100 / 90
    np.testing.assert_allclose(found.cross_gammas, [[first, cross], [cross, second]], rtol=1e-5)
    assert found.sensitivities["correlation"] == pytest.approx(cross * 100 * 90 * 0.3 * 0.2 * 2, rel=1e-5)


@pytest.mark.parametrize("maturity", [0, 1])
def test_a_table_is_shaped_as_its_fields_were_given(maturity):
    market = gp.BlackScholes(
        spot=[100, 95],
        vol=[0.2, gp.Curve([0.5, 1, 3], [0.3, 0.3, 0.3])],
        rate=0.03,
        cash_dividends=[None, gp.Curve([2], [1])],
        correlation=[[1, 0.3], [0.3, 1]],
    )
    table = gp.price(gp.BestOf(type="call", strike=90, maturity=maturity), market, sensitivities=True).sensitivities
    shapes = json.loads(json.dumps(table), parse_float=lambda text: 0)
    assert shapes == {
        "spot": [0, 0],
        "vol": [0, [0, 0, 0]],
        "rate": 0,
        "cash_dividends": [None, [0]],
        "correlation": [[0, 0], [0, 0]],
    }
    assert table["correlation"][0] == [0, table["correlation"][1][0]]


@pytest.mark.parametrize("method", [None, gp.MonteCarlo(paths=4096)])
@pytest.mark.parametrize(
    ("product", "market", "field"),
    [
        (gp.BestOf(**TERMS), ONE.replace(spot=[100, 90], correlation=1), "correlation"),
        (CALL, ONE.replace(cash_dividends=gp.Curve([0.5], [0])), "cash_dividends"),
    ],
)
def test_an_input_that_cannot_move_is_none_with_a_warning(product, market, field, method):
    found = gp.price(product, market, method, sensitivities=True, greeks=True)
    assert numbers_in(found.sensitivities[field]) == [None]
    assert any(f"sensitivity to {field} is missing" in text for text in found.warnings)


def test_a_payment_that_is_certain():
    fixed = gp.Asian(type="call", strike=100, maturity=2, fixings=[], past_fixings=[110])
    found = gp.price(fixed, ONE.replace(rate=gp.Curve([1, 3], [0.02, 0.04])), sensitivities=True)
    assert found.sensitivities["rate"] == pytest.approx([-0.5 * found.price, -1.5 * found.price])


def test_a_flag_must_be_a_flag():
    with pytest.raises(gp.InputError, match="sensitivities = 'vol' is not a flag"):
        gp.price(CALL, ONE, sensitivities="vol")


def test_the_command_line_writes_the_tables(cli):
    def printed(form):
        status, out, _ = cli("price", FLAGS, "--correlation 1|0.3;0.3|1 --sensitivities --cross-gammas --format", form)
        assert status == 0
        return out

    [result], [row] = json.loads(printed("json")), csv.DictReader(printed("csv").splitlines())
    assert json.loads(row["cross_gammas"]) == result["cross_gammas"]
    assert float(row["d_vol"]) == result["sensitivities"]["vol"]
    assert list(row).index("d_spot") > list(row).index("error")
    table = printed("table")
    assert f"{result['sensitivities']['rate'][1]:.6g}" in table
    assert ("d_correlation[0][1]" in table, "d_correlation[1][0]" in table) == (True, False)


def test_parquet_holds_a_matrix_as_text(cli, tmp_path):
    import pyarrow.parquet

    assert cli("price", FLAGS, "--correlation 0.3 --sensitivities --cross-gammas -o", tmp_path / "out.parquet")[0] == 0
    [row] = pyarrow.parquet.read_table(tmp_path / "out.parquet").to_pylist()
    assert (np.shape(json.loads(row["cross_gammas"])), np.shape(row["d_spot"])) == ((2, 2), (2,))
