"""Surfaces from Python, JSON, CSV and xlsx."""

import json

import openpyxl
import pytest

import gpupricer as gp

SURFACE = gp.Surface([0.25, 1], [90, 100, 110], [[0.25, 0.2, None], [0.24, 0.21, 0.19]])
GRID = "expiry/strike,90,100,110\n0.25,0.25,0.2,\n1,0.24,0.21,0.19\n"
BOOK = "model,type,strike,maturity,spot,rate,vol\nlocal_vol,call,100,1,100,0,{}\n"


def read(tmp_path, text, **options):
    (tmp_path / "quotes.csv").write_text(text)
    return gp.Surface.read(tmp_path / "quotes.csv", **options)


@pytest.mark.parametrize(
    "text",
    [
        GRID,
        *(GRID.replace(",", delimiter) for delimiter in ";\t|"),
        "strike,3M,1Y\n110,,19%\n100,20%,21%\n90,25%,24%\n",
        "Tenor;90;100;110\n0,25;0,25;0,2;-\n1;0,24;0,21;0,19\n",
        "expiries;90,0;100,0;110,0\n0,25;0,25;0,2;\n1;0,24;0,21;0,19\n",
        "strike/expiry;3M;1Y\n110;;19%\n100;20%;21%\n90;25%;24%\n",
        "Expiry,Strike,IV (%)\n1,90,24\n1,100,21\n1,110,19\n3M,90,25\n3M,100,20\n",
    ],
)
def test_grids_and_lists_are_read(tmp_path, text):
    assert read(tmp_path, text) == SURFACE


def test_a_workbook_is_read(tmp_path):
    workbook = openpyxl.Workbook()
    for row in [
        ["expiry", *SURFACE.strikes],
        *([t, *vols] for t, vols in zip(SURFACE.times, SURFACE.vols, strict=True)),
    ]:
        workbook.active.append(row)
    workbook.save(tmp_path / "quotes.xlsx")
    assert gp.Surface.read(tmp_path / "quotes.xlsx") == SURFACE


def test_dates_need_a_valuation_date(tmp_path):
    text = "expiry,90,100\n2028-01-01,0.24,0.21\n"
    assert read(tmp_path, text, valuation_date="2027-01-01").times == (1.0,)
    with pytest.raises(gp.InputError, match="valuation_date"):
        read(tmp_path, text)


@pytest.mark.parametrize(
    ("text", "named"),
    [
        (GRID.replace("0.21", "21"), "time 1 and strike 100 is 21"),
        (GRID.replace("0.21", "-0.2"), "time 1 and strike 100"),
        (GRID.replace("0.21", "high"), "row 3.*strike '100'"),
        (GRID + "1,0.24,0.22,0.19\n", "row 4 quotes expiry 1.* again"),
        ("expiry,strike,vol,bid\n1,100,0.2,3\n", "just expiry, strike and vol"),
        ("expiry,3M,1Y\n100,0.2,0.2\n", "top left cell"),
        (GRID.replace("expiry/strike", ""), "top left cell"),
    ],
)
def test_nonsense_is_refused_by_name(tmp_path, text, named):
    with pytest.raises(gp.InputError, match=named):
        read(tmp_path, text)


def test_a_book_names_files_in_its_own_folder_only(tmp_path):
    (folder := tmp_path / "desk" / "smiles").mkdir(parents=True)
    for place in (folder, tmp_path):
        (place / "quotes.csv").write_text(GRID)
    (folder / "link.csv").symlink_to(tmp_path / "quotes.csv")

    def priced(cell):
        (book := folder.parent / "book.csv").write_text(BOOK.format(cell))
        return gp.price_book(book)[0]

    inline = json.dumps(dict(SURFACE)).replace('"', '""')
    assert priced("smiles/quotes.csv").price == priced(f'"{inline}"').price > 0
    for cell in ("../quotes.csv", tmp_path / "quotes.csv", "smiles/link.csv"):
        assert "outside the book's folder" in priced(cell).error
    assert "missing.csv" in priced("missing.csv").error


def test_a_flag_names_a_file_and_vegas_keep_their_gaps(tmp_path, cli):
    (path := tmp_path / "quotes.csv").write_text(GRID)
    flags = "price --model local_vol --type call --strike 100 --maturity 1 --spot 100 --rate 0 --sensitivities --vol"
    vegas = json.loads(cli(flags, path, "--format json")[1])[0]["sensitivities"]["vol"]
    assert vegas[0][2] is None
    assert vegas[1][1] == pytest.approx(39.67, rel=0.01)
    assert "d_vol[1][1]" in cli(flags, path)[1]
    assert "null" in cli(flags, path, "--format csv")[1]


def test_a_surface_goes_with_its_model_alone():
    trade = {"type": "call", "strike": 100, "maturity": 1, "spot": 100, "rate": 0}
    rows = [{"vol": SURFACE}, {"model": "local_vol", "vol": 0.2}, {"model": "local_vol", "quote": 8}]
    rows.append({"model": "local_vol", "vol": SURFACE, "spot": 4000})
    errors = [result.error for result in gp.price_book([trade | row for row in rows])]
    for error, said in zip(
        errors, ["needs the model local_vol", "not a surface", "quote does not", "far from"], strict=True
    ):
        assert said in error
