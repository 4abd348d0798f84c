"""The manual's page on notes, and what its commands write."""

import csv
import json
import re
import shlex
import shutil
from pathlib import Path

import pytest

CHECKOUT = Path(__file__).parents[2]
PAGE = (CHECKOUT / "docs" / "notes.md").read_text()
PRICED, AT_PAR, RISKS, UNDER_WAY = (
    shlex.split(block.replace("\\\n", ""))[1:] for block in re.findall("```sh\n(.*?)```", PAGE, re.DOTALL)
)
FEW = "--paths 65536"


@pytest.fixture(autouse=True)
def _in_a_checkout(tmp_path, monkeypatch):
    shutil.copytree(CHECKOUT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)


def result_of(cli, command):
    status, out, err = cli(*command, FEW, "--format json")
    assert (status, err) == (0, "")
    return json.loads(out)[0]


def stated(pattern):
    return float(re.search(pattern, PAGE)[1])


@pytest.mark.slow
def test_the_page_takes_a_term_sheet_to_its_price_its_coupon_at_par_and_its_risks(cli):
    priced, at_par, risks, under_way = (result_of(cli, each) for each in (PRICED, AT_PAR, RISKS, UNDER_WAY))
    assert priced["price"] == pytest.approx(stated(r"is worth ([\d.]+) and"), abs=4 * priced["stderr"] + 5e-4)
    assert priced["expected_life"] == pytest.approx(stated(r"for ([\d.]+) years"), abs=0.02)
    assert Path("flows.png").read_bytes().startswith(b"\x89PNG")
    assert 100 * at_par["solved"] == pytest.approx(stated(r"It is ([\d.]+)%"), abs=400 * at_par["solved_stderr"])
    assert min(risks["greeks"]["delta"]) > 0 > max(risks["greeks"]["vega"])
    assert risks["sensitivities"]["correlation"][0][1] > 0
    assert {name: under_way["cash_flows"][0][name] for name in ("date", "amount")} == {
        "date": "2027-06-24",
        "amount": 0.04,
    }


@pytest.mark.slow
@pytest.mark.parametrize("page", ["notes.md", "dates.md"])
def test_the_python_on_the_page_runs(page, capsys):
    exec(re.search("```python\n(.*?)```", (CHECKOUT / "docs" / page).read_text(), re.DOTALL)[1], {})
    assert re.search(r"\d\.\d{4}", capsys.readouterr().out)


@pytest.mark.parametrize("ending", ["csv", "xlsx", "parquet"])
def test_every_format_holds_the_cash_flows(cli, ending):
    import pandas

    expected = result_of(cli, UNDER_WAY)
    assert cli(*UNDER_WAY, FEW, f"-o out.{ending}")[0] == 0
    if ending == "csv":
        [row] = csv.DictReader(Path("out.csv").read_text().splitlines())
    else:
        row = (pandas.read_excel if ending == "xlsx" else pandas.read_parquet)(f"out.{ending}").iloc[0]
    assert json.loads(row["cash_flows"]) == expected["cash_flows"]
    assert float(row["expected_life"]) == pytest.approx(expected["expected_life"])
