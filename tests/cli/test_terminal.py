"""Tables, help and plots, as a person sees them."""

import re

import pytest
from matplotlib.figure import Figure
from rich.cells import cell_len

import gpupricer as gp
from gpupricer.cli.results_table import results_table
from gpupricer.result import GREEK_NAMES, Result

CALL = "--type call --strike 100 --maturity 1 --spot 100 --vol 0.2 --rate 0.03"
BY_ASSET = {"delta": [0.35905, 0.35895], "gamma": [0.010158, 0.010127], "vega": [36.438, 36.432]}
SAMPLED = Result(
    id="bermudan max-call",
    price=13.898,
    stderr=0.0039,
    upper_bound=13.91,
    upper_stderr=0.0041,
    method="mc",
    backend="numpy",
    fused=True,
    paths=8_000_000,
    greeks=BY_ASSET | {"rho": 111.394, "theta": -12.4222},
    greeks_stderr={"delta": [15e-5] * 2, "gamma": [15e-6] * 2, "vega": [0.015] * 2, "rho": 0.018, "theta": 0.0019},
    warnings=["a long warning " * 20],
    extra={"desk": "\u682a\u5f0f" * 40, "held": -1234567.25},
)
EXACT = Result(
    id="a" * 90 + "z", price=5.34980458, method="tree", backend="numpy", greeks=dict.fromkeys(GREEK_NAMES, 0.445637)
)


def widest(text):
    return max(map(cell_len, text.splitlines()))


@pytest.mark.parametrize("width", [60, 80, 100, 140])
def test_a_table_fits_and_loses_no_figure(width):
    table = results_table([SAMPLED, EXACT], 0.95, width)
    assert widest(table) <= width
    figures = ["13.8904 to 13.9056", "13.9100 +- 0.0041", "0.010127 +- 0.000015", "-12.4222 +- 0.0019", "5.34980458"]
    assert [text for text in (*figures, "8,000,000", "-1234567.25", "numpy fused", "az ") if text not in table] == []
    assert re.search(r"asset 1 +0\.35895 \+- 0\.00015", table)
    assert table.count("warning") == 20


def test_a_pipe_gets_a_line_for_each_trade(cli, monkeypatch):
    monkeypatch.delenv("COLUMNS", raising=False)
    monkeypatch.setattr("sys.__stdout__", None)
    assert cli("price", CALL, "--greeks --paths 1024")[1].count("\n--") == 1


@pytest.mark.parametrize(
    ("command", "label"),
    [
        ("compare --greeks --paths 1024", "method"),
        ("sweep --greeks --vary spot=90,110", "spot"),
        ("converge --paths 2048", "paths"),
    ],
)
def test_each_part_of_a_table_tells_its_rows_apart(cli, monkeypatch, command, label):
    monkeypatch.setenv("COLUMNS", "72")
    out = cli(command, CALL)[1]
    headers = [line.split()[:2] for line in out.splitlines() if line.startswith("id ")]
    assert (widest(out) <= 72, len(headers) > 1) == (True, True)
    assert headers == [["id", label]] * len(headers)


@pytest.mark.parametrize("width", [None, 80])
def test_a_huge_id_is_not_paid_for_in_every_row(width):
    results = [Result(id=name, price=1.0, method="tree", backend="numpy") for name in ["x" * 5_000_000, *"abc" * 100]]
    assert len(results_table(results, 0.95, width)) < 100_000


def test_rows_with_one_error_share_a_note():
    results = [Result(id=str(row), error=f"row {row}: not priced: the run was interrupted") for row in range(2, 42)]
    table = results_table([*results, Result(id="x", error="row 42: strike is missing")], 0.95, None)
    assert table.endswith(
        "\n[1] error: rows 2, 3, 4, 5, 6 and 35 more: not priced: the run was interrupted"
        "\n[2] error: row 42: strike is missing\n"
    )


@pytest.mark.parametrize("command", ["", "price", "parity"])
def test_help_shows_no_type_beside_a_switch(cli, command):
    status, usage, _ = cli(command, "--help")
    assert (status, "--help" in usage, "bool" in usage.lower()) == (0, True, False)


def test_a_plot_has_a_title_and_lines_that_differ():
    trade = gp.Vanilla(type="call", strike=100, maturity=1), gp.BlackScholes(spot=100, vol=0.2, rate=0)
    axes, titled = Figure().add_subplot(), Figure().add_subplot(title="Mine")
    gp.sweep(trade, {"spot": [90, 110], "strike": range(60, 120)}, plot=axes)
    assert axes.get_title() == "Price against spot, by strike"
    assert len({(line.get_color(), line.get_linestyle(), line.get_marker()) for line in axes.lines}) == 60
    gp.converge(*trade, gp.MonteCarlo(paths=2048), plot=titled)
    assert titled.get_title() == "Mine"
