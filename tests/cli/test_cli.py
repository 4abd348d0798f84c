import csv
import io
import json
import os
import signal
import subprocess
import sys
import time
from itertools import pairwise
from pathlib import Path

import pytest

import gpupricer as gp
from examples import gallery
from gpupricer.book.vocabulary import FIELDS
from tests.truth import black_scholes

ROOT = Path(__file__).parents[2]
CALL = "--type call --strike 100 --maturity 1 --spot 100 --vol 20% --rate -0.01"
PRICE = black_scholes("call", 100, 100, 1, 0.2, -0.01)
TRADE = {"type": "call", "strike": 100, "maturity": 1, "spot": 100, "vol": 0.2, "rate": -0.01}


@pytest.fixture
def book(tmp_path):
    def write(*trades):
        (tmp_path / "book.json").write_text(json.dumps(trades))
        return tmp_path / "book.json"

    return write


def records(cli, *arguments, status=0):
    found, out, err = cli(*arguments, "--format json")
    assert found == status, err
    return json.loads(out)


def test_flags_describe_a_trade(cli):
    [exact] = records(cli, "price", CALL, "--greeks")
    assert (exact["id"], exact["price"], exact["stderr"], exact["ci_low"]) == ("1", pytest.approx(PRICE), None, None)
    assert list(exact["greeks"]) == ["delta", "gamma", "vega", "rho", "theta"]
    [sampled] = records(
        cli, "price", CALL, "--paths 1e4 --no-antithetic --control-variate false --no-fuse --confidence 0.9"
    )
    assert (sampled["method"], sampled["paths"], sampled["fused"]) == ("mc", 10_000, False)
    assert sampled["variance_reduction"] == pytest.approx(1, abs=1e-3)
    assert sampled["ci_high"] - sampled["price"] == pytest.approx(1.644854 * sampled["stderr"])


def test_every_field_has_a_flag_and_a_line_in_the_manual(cli, monkeypatch):
    monkeypatch.setenv("COLUMNS", "200")
    usage, manual = cli("price --help")[1], "".join(page.read_text() for page in (ROOT / "docs").glob("*.md"))
    assert [name for name in FIELDS if name.replace("_", "-") not in usage or f"`{name}`" not in manual] == []


@pytest.mark.parametrize("name", ["book.csv", "desk.json"])
def test_the_example_books(cli, name):
    assert all(record["price"] > 0 for record in records(cli, "price", ROOT / "examples" / name))


def test_one_bad_trade_costs_only_itself_and_flags_override(cli, book):
    path = book(TRADE | {"vol": 0.5}, TRADE | {"strike": -1}, TRADE)
    first, bad, last = records(cli, "price", path, "--vol 0.2", status=1)
    assert first["price"] == last["price"] == pytest.approx(PRICE)
    assert bad["price"] is None
    assert bad["error"].startswith("row 2: strike")


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ("price", "nothing to price"),
        ("price no-such.csv", "no-such.csv"),
        (f"price {CALL} --strike abc", "strike"),
        (f"price {CALL} --strik 1", "strik"),
        (f"price {CALL} --backend tpu", "backend"),
        (f"price {CALL} --threads 0", "threads"),
        (f"price {CALL} --confidence 95", "confidence"),
        (f"price {CALL} -o no/such/out.csv", "output"),
        (f"sweep {CALL} --vary spt=1,2", "did you mean spot"),
        (f"sweep {CALL} --exercise bermudan --vary exercise_times=1:4:3", "whole counts"),
        (f"sweep {CALL} --vary spot=1:2:0", "count"),
        (f"sweep {CALL} --vary spot=1,2 --plot out.doc", "plot"),
        (f"converge {CALL} --method tree", "Monte Carlo"),
    ],
)
def test_a_wrong_call_exits_2_with_a_message(cli, arguments, named):
    status, out, err = cli(arguments)
    assert (status, out) == (2, "")
    assert named in err


def test_a_users_text_stays_text(cli, book):
    names = ["=1+1", "[red]x", "\x1b[2Jwipe", "two\nlines"]
    path = book(*(TRADE | {"id": name, "desk": "@SUM(A1)"} for name in names))
    rows = list(csv.DictReader(io.StringIO(cli("price", path, "--keep desk --format csv")[1], newline="")))
    assert [row["id"] for row in rows] == ["'=1+1", *names[1:]]
    assert rows[0]["desk"] == "'@SUM(A1)"
    table = cli("price", path, "--keep desk")[1]
    assert all(text in table for text in ("[red]x", r"\x1b[2Jwipe", r"two\nlines"))
    assert [record["id"] for record in records(cli, "price", path, "--keep desk")] == names


def test_output_files_are_whole_or_untouched(cli, book, monkeypatch):
    path = book(TRADE)
    output = path.with_name("out.csv")
    assert cli("price", path, "-o", output)[0] == 0
    written = output.read_text()
    assert float(written.splitlines()[1].split(",")[1]) == pytest.approx(PRICE)
    assert cli("price", path, "-o", path)[0] == 2

    def disk_fills(self, data):
        self.write_text("half")
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", disk_fills)
    assert cli("price", path, "-o", output)[0] == 2
    assert (output.read_text(), sorted(os.listdir(path.parent))) == (written, ["book.json", "out.csv"])


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
def test_ctrl_c_during_the_progress_bar_keeps_what_was_priced():
    terminal, attached = os.openpty()
    command = [sys.executable, "-m", "gpupricer", "price", "-", "--format", "json"]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=attached, env=os.environ | {"TERM": "xterm"}
    ) as process:
        os.close(attached)
        process.stdin.write(json.dumps([TRADE | {"paths": 10**12}, TRADE]).encode())
        process.stdin.close()
        shown, deadline = b"", time.monotonic() + 60
        while b"pricing" not in shown and time.monotonic() < deadline:
            shown += os.read(terminal, 4096)
        process.send_signal(signal.SIGINT)
        assert process.wait(timeout=30) == 130
        endless, quick = json.loads(process.stdout.read())
    assert b"Traceback" not in shown + os.read(terminal, 65536)
    os.close(terminal)
    assert "interrupted" in endless["error"]
    assert quick["price"] == pytest.approx(PRICE)


def test_compare(cli):
    found = records(cli, "compare", CALL, "--paths 50000 --steps 500")
    assert [record["method"] for record in found] == ["analytic", "pde", "tree", "quantization", "mc"]
    assert [record["price"] for record in found] == pytest.approx([PRICE] * 5, abs=4 * found[-1]["stderr"])
    assert found[-1]["paths"] == 50_000
    asian = gp.Asian(type="call", strike=100, maturity=1), gp.BlackScholes(spot=100, vol=0.2, rate=0)
    assert [(result.method, result.paths) for result in gp.compare(*asian, [gp.MonteCarlo(paths=64)])] == [
        ("pde", None),
        ("mc", 64),
    ]


def test_a_sweep_uses_common_random_numbers(cli, tmp_path):
    found = records(
        cli,
        "sweep",
        CALL,
        "--paths 2048 --no-control-variate --vary spot=100:100.01:6 --vary vol=0.2,0.3 --plot",
        tmp_path / "a.svg",
    )
    assert [record["extra"] for record in found[5:7]] == [{"spot": 100.01, "vol": 0.2}, {"spot": 100, "vol": 0.3}]
    slopes = [(b["price"] - a["price"]) / 0.002 for a, b in pairwise(found[:6])]
    assert slopes == pytest.approx([0.52] * 5, abs=0.03)
    assert "vol = 0.3" in (tmp_path / "a.svg").read_text()


def test_converge(cli, tmp_path):
    found = records(cli, "converge", CALL, "--paths 16384 --plot", tmp_path / "a.png")
    assert [record["id"] for record in found[::5]] == ["plain", "antithetic", "control", "sobol", "exact"]
    assert found[0]["stderr"] / found[4]["stderr"] == pytest.approx(4, rel=0.15)
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


def test_doctor(cli):
    status, out, _ = cli("doctor")
    assert status == 0
    assert all(part in out for part in ("llvmlite", "vector width", "threads", "auto picks", "because"))


@pytest.mark.parametrize("name", gallery.PICTURES)
def test_the_gallery(name, tmp_path):
    [axes] = gallery.save(name, tmp_path, small=True).axes
    assert len(axes.lines) >= 2
    assert all((axes.get_xlabel(), axes.get_ylabel(), axes.get_legend()))
    assert f"gallery/{name}.png" in (ROOT / "docs" / "gallery.md").read_text()


def test_every_command_passes_on_what_reading_had_to_say(cli, tmp_path):
    path = tmp_path / "book.csv"
    path.write_text("type,strike,maturity,spot,vol,rate,Div Yield,paths\ncall,100,1,100,0.2,1.75,0.02,2048\n")
    for record in records(cli, "compare", path, "--keep", Path("Div Yield")):
        assert all(part in str(record["warnings"]) for part in ("175%", "only kept"))
    err = cli("converge", path, "--keep", Path("Div Yield"))[2]
    assert all(part in err for part in ("175%", "only kept"))


def test_a_range_of_percentages_is_not_doubted(cli):
    *_, last = records(cli, "sweep", CALL, "--vary vol=100%:550%:3")
    assert (last["price"], last["warnings"]) == (pytest.approx(black_scholes("call", 100, 100, 1, 5.5, -0.01)), [])
