"""Surfaces from Python, JSON, CSV and xlsx."""

import io
import json
import re

import openpyxl
import pandas
import pytest

import gpupricer as gp
from tests.truth import black_scholes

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
        "Implied vols\nTenor (months) \\ Strike,90,100,110\n3,.25,.2,\n12,.24,.21,.19\n",
        "Strike / Tenor (months),3,12\n90,.25,.24\n100,.2,.21\n110,,.19\n",
        "Valuation time,2027-01-01 06:00\nexpiry,90,100,110\n2027-04-02 12:00,.25,.2,\n2028-01-01 06:00,.24,.21,.19\n",
        "Rate,0.03\n" + GRID.replace("/strike", "/level"),
        "ticker,expiry,90,100,110\nA,0.25,0.25,0.2,\nA,1,0.24,0.21,0.19\n",
    ],
)
def test_grids_and_lists_are_read(tmp_path, text):
    assert read(tmp_path, text) == SURFACE


@pytest.mark.parametrize(
    "text",
    [
        GRID.replace("90,100,110", "45%,50%,55%"),
        GRID.replace("strike,90,100,110", "moneyness,0.45,0.5,0.55"),
        "Moneyness,3M,1Y\n45,.25,.24\n50,.2,.21\n55,,.19\n",
        "Tenor,Strike (% of spot),IV\n1,45,.24\n1,50,.21\n1,55,.19\n3M,45,.25\n3M,50,.2\n",
    ],
)
def test_shares_of_the_spot_become_prices(tmp_path, text):
    assert read(tmp_path, text, spot=200) == SURFACE


def test_a_books_options_serve_a_surface(tmp_path):
    vendor = "Feed;Date;Spot;Expiry Date;Strike;Mid\nX;01/02/2027;4.000;01/02/2028;3.600;24,5\n"
    options = {"rename": {"Mid": "vol %", "Date": "valuation_date"}, "date_order": "dmy", "decimal": "comma"}
    assert read(tmp_path, vendor, keep=["Feed"], **options) == gp.Surface([1], [3600], [[0.245]])
    with pytest.warns(UserWarning, match="'Feed' played no part"):
        read(tmp_path, vendor, **options)
    (tmp_path / "book.csv").write_text(
        "model,type,strike,maturity,spot,rate,vol\nlocal_vol,put,3600,1,4000,0,quotes.csv"
    )
    [result] = gp.price_book(tmp_path / "book.csv", keep=["Feed"], **options)
    assert result.price == pytest.approx(black_scholes("put", 4000, 3600, 1, 0.245, 0), rel=1e-4)
    assert result.warnings == []


@pytest.mark.parametrize(
    ("text", "doubt"),
    [
        ("expiry,100\n3,0.2\n12,0.2\n", "write 12M"),
        ("expiry,90,100\n1,25,20\n", "are taken as percentages"),
        ("As of 03/04/2027\nexpiry,100\n1,0.2\n", "the date is not used"),
    ],
)
def test_a_doubtful_unit_draws_a_warning(tmp_path, text, doubt):
    with pytest.warns(UserWarning, match=doubt):
        assert read(tmp_path, text).vols[-1][-1] == 0.2


def test_one_file_serves_each_underlying_at_its_own_spot_and_warns_of_its_date(tmp_path):
    quotes = "As of 2027-01-01\nticker,expiry,moneyness,vol\nA,2028-01-02,1,0.2\nB,2028-01-02,1,0.3\n"
    (tmp_path / "all.csv").write_text(quotes)
    (market := tmp_path / "market.csv").write_text(
        "underlying,spot,rate,vol\nA,100,0,all.csv\nB,8,0,all.csv\nC,8,0,all.csv"
    )
    book = [{"underlying": name, "strike": strike} for name, strike in zip("ABC", (100, 8, 8), strict=True)]
    terms = {"model": "local_vol", "type": "call", "maturity": 1, "valuation_date": "2027-01-02"}
    first, second, third = gp.price_book(book, market=market, **terms)
    assert first.price == pytest.approx(black_scholes("call", 100, 100, 1, 0.2, 0), rel=1e-4)
    assert second.price == pytest.approx(black_scholes("call", 8, 8, 1, 0.3, 0), rel=1e-4)
    assert re.search("valued on 2027-01-02, but the surface .* is of 2027-01-01", first.warnings[0])
    assert "has the quotes of ['A', 'B']" in third.error


def test_a_frame_is_read_as_a_list_or_a_grid():
    listed = pandas.read_csv(io.StringIO(GRID)).melt("expiry/strike").dropna()
    listed = listed.set_axis(["expiry", "strike", "vol"], axis=1).astype(float)
    assert (
        gp.Surface.read(listed)
        == gp.Surface.read(listed.pivot(index="expiry", columns="strike", values="vol"))
        == SURFACE
    )
    with pytest.raises(gp.InputError, match="the surface cannot be read"):
        gp.Surface.read(3)


def test_a_model_shows_its_surface_in_brief():
    assert "Surface(2 times from 0.25 to 1, 3 strikes from 90 to 110, 5 vols" in repr(
        gp.LocalVol(spot=100, rate=0, vol=SURFACE)
    )


def test_no_output_takes_a_surfaces_place(tmp_path, cli):
    (path := tmp_path / "quotes.csv").write_text(GRID)
    (book := tmp_path / "book.csv").write_text(BOOK.format("quotes.csv"))
    for arguments in (
        ["price", book],
        ["price --model local_vol --type put --strike 90 --maturity 1 --spot 100 --vol", path],
    ):
        status, _, err = cli(*arguments, "-o", path)
        assert (status, path.read_text()) == (2, GRID)
        assert "is the surface itself" in err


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
        ("expiry,strike,VolMid\n1,100,0.2\n", '--rename "VolMid=vol"'),
        ("expiry,strike,vol,IV\n1,100,0.2,0.3\n", "both give the vol"),
        ("expiry,90%,100\n1,0.2,0.2\n", "mix prices and percentages"),
        ("expiry,90%,100%\n1,0.2,0.2\n", "spot is missing"),
        ("expiry/delta,25,50\n1,0.2,0.2\n", "does not name expiries and strikes"),
        ("as of,expiry,strike,vol\n2027-01-04,1,90,0.2\n2027-01-05,1,100,0.2\n", "several valuation dates"),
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
