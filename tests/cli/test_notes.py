"""What the command writes for the example note."""

import csv
import json
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[2] / "examples"
NOTE = "price", EXAMPLES / "note.csv", "--market", EXAMPLES / "market.csv", "--paths 65536"
UNDER_WAY = *NOTE, "--valuation-date 2027-06-22 --closes", EXAMPLES / "closes.csv", "--cash-flows"


def result_of(cli, *command):
    status, out, err = cli(*command, "--format json")
    assert (status, err) == (0, "")
    return json.loads(out)[0]


@pytest.mark.slow
def test_the_holder_is_long_the_spots_and_their_correlation_and_short_their_vols(cli):
    risks = result_of(cli, *NOTE, "--valuation-date 2026-12-18 --greeks --sensitivities")
    assert min(risks["greeks"]["delta"]) > 0 > max(risks["greeks"]["vega"])
    assert risks["sensitivities"]["correlation"][0][1] > 0


@pytest.mark.parametrize("ending", ["csv", "xlsx", "parquet"])
def test_every_format_holds_the_cash_flows(cli, tmp_path, ending):
    import pandas

    expected, path = result_of(cli, *UNDER_WAY), tmp_path / f"out.{ending}"
    first = expected["cash_flows"][0]
    assert (first["date"], first["amount"]) == ("2027-06-24", 0.04)
    assert cli(*UNDER_WAY, "-o", path)[0] == 0
    if ending == "csv":
        [row] = csv.DictReader(path.read_text().splitlines())
    else:
        row = (pandas.read_excel if ending == "xlsx" else pandas.read_parquet)(path).iloc[0]
    assert json.loads(row["cash_flows"]) == expected["cash_flows"]
    assert float(row["expected_life"]) == pytest.approx(expected["expected_life"])
