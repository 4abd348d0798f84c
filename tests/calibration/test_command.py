"""The command and its files."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import gpupricer as gp
from bench import chains

CHECKOUT = Path(__file__).parents[2]
CHAIN = CHECKOUT / "examples" / "listed_chain.csv"


@pytest.mark.slow
def test_a_chain_gives_a_barrier_the_price_and_vegas_of_its_true_surface(cli, tmp_path):
    fitted, plot = tmp_path / "market.json", tmp_path / "fit.png"
    status, _, err = cli("calibrate", CHAIN, "-o", fitted, "--plot", plot)
    assert (status, err) == (0, "")
    assert plot.read_bytes().startswith(b"\x89PNG")
    terms = "--product barrier --type put --strike 100 --barrier 80 --barrier-type down_in --expiry 2027-12-17"
    status, out, _ = cli("price --market", fitted, "--underlying TIN", terms, "--sensitivities --format json")
    [result] = json.loads(out)
    # The same barrier on the surface from which the chain was made.
    times, strikes = np.array([28, 91, 182, 364]) / 365, np.arange(60, 141, 5)
    surface = gp.Surface(times, strikes, [chains.smile(100, strikes, time) for time in times])
    market = gp.LocalVol(spot=100, vol=surface, rate=gp.Curve(times, chains.zero_rate(times)), dividend=chains.DIVIDEND)
    barrier = gp.Barrier(type="put", strike=100, maturity=times[-1], barrier=80, barrier_type="down_in")
    truth = gp.price(barrier, market, greeks=True)
    assert (status, result["warnings"]) == (0, [])
    assert result["price"] == pytest.approx(truth.price, rel=0.01)
    assert np.nansum(np.array(result["sensitivities"]["vol"], float)) == pytest.approx(truth.greeks["vega"], rel=0.02)


@pytest.mark.parametrize("model", ["local_vol", "heston"])
def test_the_file_holds_the_market_that_python_finds(cli, tmp_path, model):
    """The spot is off, so the first yield is of a size that draws a warning unless it is written with its unit."""
    market, name = tmp_path / "market.json", '=A"1'
    status, _, err = cli("calibrate", CHAIN, f"--model {model} --spot 102.5 --underlying {name} -o", market)
    assert status == 0
    assert "spot = 102.5 is far from the first forward" in err
    [result] = gp.price_book([{"underlying": name, "type": "put", "strike": 95, "expiry": "2027-06-18"}], market=market)
    direct = gp.price(
        gp.Vanilla(type="put", strike=95, maturity=182 / 365), gp.calibrate(CHAIN, model, spot=102.5).model
    )
    assert (result.price, result.warnings) == (pytest.approx(direct.price, rel=1e-9), direct.warnings)


@pytest.mark.parametrize(("name", "flag"), [("chain.json", "-o"), ("chain.svg", "--plot")])
def test_no_output_overwrites_the_quotes(cli, tmp_path, name, flag):
    path = Path(shutil.copy(CHAIN, tmp_path / name))
    status, _, err = cli("calibrate", path, flag, path)
    assert (status, path.read_bytes()) == (2, CHAIN.read_bytes())
    assert "would be lost" in err


def test_a_market_is_not_written_under_another_formats_name(cli, tmp_path):
    status, _, err = cli("calibrate", CHAIN, "-o", tmp_path / "market.xlsx")
    assert (status, list(tmp_path.iterdir())) == (2, [])
    assert ".json" in err
