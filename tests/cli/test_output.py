"""What the command line writes, and that no way of stopping it loses what was priced."""

import csv
import datetime
import errno
import io
import json
import os
import pydoc
import re
import signal
import subprocess
import sys
import time

import openpyxl
import pyarrow.parquet
import pytest
from openpyxl.utils.escape import unescape

import gpupricer as gp
from gpupricer.book.writing import xlsx as writing_xlsx
from gpupricer.book.writing.carried import as_json
from gpupricer.book.writing.parquet import to_parquet
from gpupricer.book.writing.text import to_csv
from gpupricer.cli import output
from gpupricer.cli.signals import stopping_on_signals
from gpupricer.result import Result, Results
from tests.truth import black_scholes

TRADE = {"type": "call", "strike": 100, "maturity": 1, "spot": 100, "vol": 0.2, "rate": 0.03}
FLAGS = " ".join(f"--{name} {value}" for name, value in TRADE.items())
PRICE = black_scholes("call", 100, 100, 1, 0.2, 0.03)
COMMAND = [sys.executable, "-m", "gpupricer"]
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="needs signals, terminals and /dev")


@pytest.fixture
def book(tmp_path):
    def write(*trades, name="book.csv"):
        with (tmp_path / name).open("w", newline="") as file:
            if name.endswith(".json"):
                json.dump(trades, file)
            else:
                writer = csv.DictWriter(file, list(trades[0]))
                writer.writeheader()
                writer.writerows(trades)
        return tmp_path / name

    return write


def cells(path):
    header, *rows = openpyxl.load_workbook(path).active.iter_rows()
    return {heading.value: column for heading, *column in zip(header, *rows, strict=True)}


def test_in_csv_numbers_stay_numbers_and_formulas_are_guarded(cli, book):
    numbers, formulas = ["-10", "+5", "-1.5e-3", "-1,000.50", "-2%"], ["-1+1", "-A1", "=1", "+1-cmd|x", "@x", "-"]
    path = book(*(TRADE | {"held": text} for text in numbers + formulas))
    rows = csv.DictReader(io.StringIO(cli("price", path, "--keep held --format csv")[1]))
    assert [row["held"] for row in rows] == numbers + [f"'{text}" for text in formulas]


def test_xlsx_has_numbers_and_text_and_no_formula(cli, book):
    texts = ["=1+1", "#N/A", "007", "bell\x07", "_x0041_", "12E5"]
    path = book(*(TRADE | {"id": "12", "held": "-10", "=note": text} for text in texts))
    assert cli("price", path, "--keep held,=note --greeks -o", path.with_name("out.xlsx")) == (0, "", "")
    found = cells(path.with_name("out.xlsx"))
    assert [found[name][0].value for name in ("id", "price", "held", "fused")] == [
        "12",
        pytest.approx(PRICE),
        -10,
        False,
    ]
    assert [(cell.data_type, unescape(cell.value)) for cell in found["=note"]] == [("s", text) for text in texts]
    assert list(found) == cli("price", path, "--keep held,=note --greeks --format csv")[1].replace("'", "").split(
        "\r\n"
    )[0].split(",")


def test_xlsx_says_what_it_cuts_and_spills_onto_more_sheets(cli, book, monkeypatch):
    monkeypatch.setattr(writing_xlsx, "_ROWS_IN_SHEET", 2)
    path = book(*(TRADE | {"id": name} for name in ("x" * 40_000, "b", "c")))
    status, _, err = cli("price", path, "-o", path.with_name("out.xlsx"))
    assert (status, "text in id was cut" in err) == (0, True)
    first, second = openpyxl.load_workbook(path.with_name("out.xlsx"))
    assert (len(first["A2"].value), first["A2"].value[-5:], second["A2"].value) == (32_767, "[cut]", "c")


def test_parquet_has_typed_columns(cli, book):
    pair = {"product": "best_of", "spot": [100, 90], "correlation": 0.5}
    path = book(
        TRADE | {"held": "-10", "code": "007", "mixed": 1},
        TRADE | pair | {"held": 2.5, "code": "8", "mixed": {"a": None}},
        TRADE | {"strike": -1},
        name="book.json",
    )
    assert cli("price", path, "--keep held,code,mixed --greeks -o", path.with_name("out.parquet"))[0] == 1
    table = pyarrow.parquet.read_table(path.with_name("out.parquet"))
    found = table.to_pydict()
    assert (found["price"][0], found["price"][2]) == (pytest.approx(PRICE), None)
    assert (found["held"], found["code"]) == ([-10, 2.5, None], ["007", "8", None])
    assert found["mixed"] == ["1", '{"a": null}', None]
    assert [len(delta) for delta in found["delta"][:2]] == [1, 2]
    assert [str(table.schema.field(name).type) for name in ("upper_bound", "paths")] == ["double", "int64"]


@pytest.mark.parametrize("delimiter", [",", "\t"])
def test_csv_is_quoted_as_the_standard_library_quotes_it(delimiter):
    notes = ["a,b", 'a "b"', "a\tb", "a\nb", "a\rb", " a", "", None, "Zoë"]
    results = [Result(id=note, price=0.1, extra={"a,b": note, "mixed": note or 1.5}) for note in notes]
    text = to_csv(Results.of(results), 0.95, delimiter)
    rows = list(csv.reader(io.StringIO(text, newline=""), delimiter=delimiter))
    assert [row[-2:] for row in rows] == [["a,b", "mixed"], *([note or "", note or "1.5"] for note in notes)]
    csv.writer(again := io.StringIO(), delimiter=delimiter).writerows(rows)
    assert text == again.getvalue()


def test_kept_dates_stay_dates():
    results = [Result(id="\ud800", extra={"traded": datetime.date(2027, 4, 13), "huge": 10**30})]
    found = pyarrow.parquet.read_table(io.BytesIO(to_parquet(Results.of(results), 0.95))).to_pydict()
    assert (found["traded"], found["huge"]) == ([datetime.date(2027, 4, 13)], [str(10**30)])
    found = cells(io.BytesIO(writing_xlsx.to_xlsx(Results.of(results), 0.95, print)))
    assert (found["traded"][0].value, found["huge"][0].value) == (datetime.datetime(2027, 4, 13), str(10**30))


@pytest.mark.parametrize(
    ("name", "flags", "start"),
    [
        ("out", "", b"id  "),
        ("out.txt", "", b"id  "),
        ("out.TSV", "", b"id\tprice"),
        ("out.dat", "--format csv", b"id,price"),
        ("out.csv", "--format json", b"[\n{"),
        ("out.bin", "--format parquet", b"PAR1"),
    ],
)
def test_the_format_follows_the_flag_or_else_the_ending(cli, tmp_path, name, flags, start):
    assert cli("price", FLAGS, flags, "-o", tmp_path / name)[0] == 0
    assert (tmp_path / name).read_bytes().startswith(start)


@pytest.mark.parametrize(
    ("name", "flags", "message"),
    [
        ("out.html", "", "not a format we write"),
        ("out.csv.gz", "", "not a format we write"),
        ("out.xls", "", "workbook"),
        ("out.xlsx", "--format csv", "workbook"),
        ("out.xlsx", "", 'needs openpyxl: run pip install ".[xlsx]"'),
        ("out.parquet", "", 'needs pyarrow: run pip install ".[parquet]"'),
    ],
)
def test_what_cannot_be_written_is_refused_before_the_book_is_read(cli, tmp_path, monkeypatch, name, flags, message):
    monkeypatch.setattr("gpupricer.errors.find_spec", lambda name: None)
    status, _, err = cli("price no-such-book.csv", flags, "-o", tmp_path / name)
    assert (status, message in err, os.listdir(tmp_path)) == (2, True, [])


def test_a_book_on_standard_input_is_not_overwritten(cli, book, monkeypatch):
    path = book(TRADE)
    before = path.read_text()
    with path.open() as file:
        monkeypatch.setattr(sys, "stdin", file)
        status, _, err = cli("price - -o", path)
    assert (status, "is the book itself" in err, path.read_text()) == (2, True, before)


@pytest.mark.parametrize("ending", ["txt", "csv", "json", "xlsx", "parquet"])
def test_a_deeply_nested_value_is_written(cli, tmp_path, ending):
    nested = '[{"a": ' * 400 + "1" + "}]" * 400
    (tmp_path / "book.json").write_text(f'[{json.dumps(TRADE)[:-1]}, "deep": {nested}}}]')
    assert cli("price", tmp_path / "book.json", "--keep deep -o", tmp_path / f"out.{ending}")[0] == 0
    if ending == "json":
        assert nested in (tmp_path / "out.json").read_text()


def test_json_has_no_nan_at_any_depth():
    value, text = {1: [float("nan"), "a", True], "b": {}}, '{"1": ["nan", "a", true], "b": {}}'
    for _ in range(5_000):
        value = [value]
    assert as_json(value) == "[" * 5_000 + text + "]" * 5_000


def test_rename(cli, book):
    renamed = {"vol": "Fit, mid", "strike": "level", "spot": "ref"}
    path = book({renamed.get(name, name): value for name, value in TRADE.items()})
    status, out, _ = cli("price", path, "--rename", type(path)("level=strike,Fit, mid=vol"), "--rename ref=spot")
    assert (status, f"{PRICE:.9g}" in out) == (0, True)
    for wrong in ("ref", "ref=", "ref=spot,ref=vol"):
        status, _, err = cli("price", path, "--rename", wrong)
        assert (status, "--rename" in err) == (2, True)


@on_linux
@pytest.mark.parametrize("arguments", [f"price {FLAGS}", "--version", "--help"])
def test_a_full_disk_is_a_plain_error(arguments):
    with open("/dev/full", "w") as full:
        done = subprocess.run([*COMMAND, *arguments.split()], stdout=full, stderr=subprocess.PIPE, text=True)
    assert done.returncode == 2
    assert re.fullmatch(r"gpupricer: standard output could not be written \(No space.*\n", done.stderr)


@on_linux
def test_dev_stdout_is_appended_to(tmp_path):
    (tmp_path / "log").write_text("earlier\n")
    with (tmp_path / "log").open("a") as log:
        subprocess.run([*COMMAND, "price", *FLAGS.split(), "-o", "/dev/stdout"], stdout=log, check=True)
    assert (tmp_path / "log").read_text().startswith("earlier\nid ")


@on_linux
@pytest.mark.parametrize(
    ("ignored", "sent", "status"),
    [
        ([], ["SIGTERM", "SIGTERM"], 143),
        ([], ["SIGHUP", "SIGHUP"], 129),
        (["SIGHUP"], ["SIGHUP", "SIGTERM"], 143),
    ],
)
def test_a_signal_keeps_what_was_priced_even_with_the_terminal_gone(book, ignored, sent, status):
    def ignore():
        for name in ("SIGTERM", "SIGHUP"):
            signal.signal(getattr(signal, name), signal.SIG_IGN if name in ignored else signal.SIG_DFL)

    path = book(TRADE | {"paths": 10**12}, TRADE, name="book.json")
    terminal, attached = os.openpty()
    command = [*COMMAND, "price", path, "-o", path.with_name("out.json")]
    with subprocess.Popen(
        command, stdout=attached, stderr=attached, env=os.environ | {"TERM": "xterm"}, preexec_fn=ignore
    ) as process:
        try:
            os.close(attached)
            shown = b""
            while b"pricing" not in shown:
                shown += os.read(terminal, 4096)
            os.close(terminal)
            for name in sent:
                process.send_signal(getattr(signal, name))
            assert process.wait(timeout=120) == status
        finally:
            process.kill()
    endless, quick = json.loads(path.with_name("out.json").read_text())
    assert ("interrupted" in endless["error"], quick["price"]) == (True, pytest.approx(PRICE))


@on_linux
@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
def test_a_signal_that_lands_in_a_finaliser_is_not_lost():
    class Garbage:
        def __del__(self):
            signal.raise_signal(signal.SIGTERM)

    def work():
        with stopping_on_signals():
            Garbage()
            time.sleep(60)
            pytest.fail("the work went on")

    with pytest.raises(SystemExit, match="143"):
        work()


@on_linux
def test_a_signal_waits_for_the_writing(cli, tmp_path, monkeypatch):
    def signalled(*arguments):
        signal.raise_signal(signal.SIGTERM)
        return "whole"

    monkeypatch.setattr(output, "to_csv", signalled)
    assert cli("price", FLAGS, "-o", tmp_path / "out.csv")[0] == 143
    assert ((tmp_path / "out.csv").read_text(), signal.getsignal(signal.SIGTERM)) == ("whole", signal.SIG_DFL)


def test_bias_is_a_last_column_when_it_is_asked_for(cli):
    flags = (
        "price --product asian --type call --strike 1 --maturity 1 --spot 1 --vol 0.2 --rate 0 "
        "--paths 4096 --steps 2 --scheme riemann"
    )
    plain, more = (cli(flags, "--format csv", extra)[1].splitlines() for extra in ("", "--bias"))
    assert more[0] == plain[0] + ",bias"
    model = gp.BlackScholes(spot=1, vol=0.2, rate=0)
    result = gp.price(
        gp.Asian(type="call", strike=1, maturity=1), model, gp.MonteCarlo(paths=4096, steps=2, scheme="riemann")
    )
    assert gp.to_frame(result, bias=True)["bias"].tolist() == [float(more[1].split(",")[-1])] == [result.bias]
    assert result.bias > 0


def test_a_workbook_with_no_room_says_so(cli, tmp_path, monkeypatch):
    def full(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(openpyxl.Workbook, "save", full)
    status, _, err = cli("price --product share --spot 1 -o", tmp_path / "results.xlsx")
    assert (status, err.count("\n")) == (2, 1)
    assert "the workbook could not be put together" in err


def test_help_keeps_brackets_and_leaves_out_pydantic(cli):
    assert "[lower," in cli("price --help")[1]
    text = pydoc.render_doc(gp.Autocallable)
    assert "coupon_level: the share of initial" in text
    assert "Validator" not in text
    assert text.count("\n") < 40
