import json
from pathlib import Path

import openpyxl
import pytest

import gpupricer as gp
from gpupricer.studies.risk import assessment

EXAMPLES = Path(__file__).parents[2] / "examples"
MARKET = "underlying,spot,vol,rate\nA,100,0.2,0.03\n=B,50,0.3,0.03\n"
BOOK = "id,underlying,quantity,type,strike,maturity\nx,A,1000,call,100,1\ny,=B,-2000,put,50,2\n=z,C,1,put,9,1\n"
HISTORY = "Date;A.spot;=B.vol;rate\n2026-03-02;-2,5%;0,01;\n2026-03-03;0,01;;-5bp\n"


@pytest.fixture
def risk(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, text in (("market", MARKET), ("book", BOOK), ("history", HISTORY)):
        Path(f"{name}.csv").write_text(text)
    return lambda *more: cli("risk book.csv --market market.csv", *more)


def test_json_has_the_report_with_its_failures_first(risk):
    status, out, err = risk("--shock spot=-20%:20%:3 --shock vol=-0.05,0.05 --scenarios history.csv --format json")
    found, shocks = json.loads(out), {"spot": [-0.2, 0, 0.2], "vol": [-0.05, 0.05]}
    report = gp.risk("book.csv", market="market.csv", shocks=shocks, scenarios="history.csv")
    assert (status, next(iter(found.items()))) == (1, ("failed", ["=z"]))
    assert "underlying 'C' is not in the market" in err
    for name in ("value", "stderr", "underlyings", "rho", "theta", "scenarios"):
        assert found[name] == getattr(report, name)
    assert [trade["id"] for trade in found["trades"]] == ["x", "y", "=z"]
    assert [(each["name"], each["shocks"]) for each in found["scenarios"][6:]] == [
        ("2026-03-02", {"A.spot": -0.025, "=B.vol": 0.01}),
        ("2026-03-03", {"A.spot": 0.01, "rate": -0.0005}),
    ]
    assert found["value_at_risk"]["0.99"] == -min(each["change"] for each in found["scenarios"][6:])


@pytest.mark.parametrize("width", [50, 80])
def test_the_table_fits(risk, monkeypatch, width):
    monkeypatch.setenv("COLUMNS", str(width))
    _, out, _ = risk("--shock vol=0,0.05 --shock spot=-20%:20%:9 --scenarios history.csv --sensitivities")
    assert out.startswith("FAILED, and left out of every total: =z")
    assert max(map(len, out.splitlines())) <= width
    assert all(text in out for text in ("spot +15%", "=B.vol", "expected shortfall", "2026-03-02"))


def test_the_workbook_keeps_text_as_text_and_the_ladder_is_drawn(risk):
    assert risk("--shock spot=-0.1,0.1 -o report.xlsx --plot ladder.png")[0] == 1
    workbook = openpyxl.load_workbook("report.xlsx")
    assert workbook.sheetnames == ["summary", "underlyings", "scenarios", "trades"]
    assert workbook["summary"]["A2"].value == "failed"
    assert "f" not in {cell.data_type for sheet in workbook for row in sheet.rows for cell in row}
    assert Path("ladder.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("-o market.csv --format json", "is the market itself"),
        ("--scenarios history.csv -o history.csv --format json", "is the scenario file itself"),
        ("--scenarios book.csv", "'underlying' cannot be shocked"),
        ("-o report.csv", "has several tables"),
        ("--shock spot", "not a field and its shocks"),
        ("--shock spot=0:1:99999999999", "must end in a count"),
    ],
)
def test_a_wrong_call_is_refused(risk, flags, message):
    status, out, err = risk(flags)
    assert (status, out) == (2, "")
    assert message in err


def test_ctrl_c_in_the_scenarios_still_writes_the_value(risk, monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    value = gp.risk("book.csv", market="market.csv").value
    monkeypatch.setattr(assessment, "outcomes_on", interrupt)
    status, out, _ = risk("--shock spot=0.1 --format json")
    assert (status, json.loads(out)["value"]) == (130, value)
    assert "interrupted" in json.loads(out)["scenarios"][0]["error"]


def test_price_and_sweep_take_the_market_too(risk, cli):
    trade = "--market market.csv --underlying A --type call --strike 100 --maturity 1 --format json"
    [moved] = json.loads(cli("price --spot 90", trade)[1])
    for flags in ("--shock spot=-10%,10%", "--vary spot=-10%:10%:2"):
        assert json.loads(cli("sweep", trade, flags)[1])[0]["price"] == moved["price"]


def test_the_example_has_no_failure_and_no_warning():
    report = gp.risk(EXAMPLES / "positions.csv", market=EXAMPLES / "market.csv", greeks=False)
    assert (report.failed, report.warnings, len(report.trades)) == ([], [], 9)
