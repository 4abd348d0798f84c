"""Programs and files made with a release keep working. format_1/ holds books, and what commit a56bfa3 wrote of them."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest

from tests.released.surface import surface

HERE = Path(__file__).parent
BOOKS = [HERE / "format_1" / name for name in ("book.csv", "desk.json")]


def pairs(words_by_name):
    return {(name, word) for name, words in words_by_name.items() for word in ("", *words)}


def test_the_public_surface_is_the_one_written_down():
    lines = map(str.split, (HERE / "surface.txt").read_text().splitlines())
    promised, offered = pairs({name: words for name, *words in lines}), pairs(surface())
    assert not promised - offered, "this breaks programs written against a release"
    assert not offered - promised, "a new public name is a promise: add it to surface.txt, or make it private"


def agrees(old, new, old_error, new_error, bias):
    """A better method may move a figure by `bias` of its size. A changed unit or sign moves it by far more."""
    noise = 5 * np.hypot(old_error or 0.0, new_error or 0.0)
    return np.shape(new) == np.shape(old) and np.all(abs(np.subtract(new, old)) <= noise + bias * np.abs(old))


@pytest.mark.parametrize("book", BOOKS, ids=lambda book: book.name)
def test_a_stored_book_gives_json_with_the_same_keys_and_meanings(cli, book):
    status, out, _ = cli("price", book, "--greeks --format json")
    assert status == 0
    for old, new in zip(json.loads(book.with_suffix(".results.json").read_text()), json.loads(out), strict=True):
        assert old.keys() <= new.keys()
        assert (new["id"], new["extra"]) == (old["id"], old["extra"])
        assert agrees(old["price"], new["price"], old["stderr"], new["stderr"], bias=0.002)
        for name, value in old["greeks"].items():
            errors = ((result["greeks_stderr"] or {}).get(name) for result in (old, new))
            assert agrees(value, new["greeks"][name], *errors, bias=0.05), (old["id"], name)


def test_a_stored_book_gives_csv_with_the_same_columns_in_the_same_places(cli):
    book = BOOKS[-1]
    old_header, *old_rows = csv.reader(book.with_suffix(".results.csv").read_text().splitlines())
    header, *rows = csv.reader(cli("price", book, "--greeks --format csv")[1].splitlines())
    assert header[: len(old_header)] == old_header
    delta = header.index("delta")
    for old, new in zip(old_rows, rows, strict=True):
        assert (new[0], new[delta].count("|")) == (old[0], old[delta].count("|"))
        assert agrees(float(old[1]), float(new[1]), float(old[2] or 0), float(new[2] or 0), bias=0.002)
