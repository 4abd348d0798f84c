"""Reads a file of implied vols as a `Surface`."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from gpupricer.book.reading.cells import Dated, read_value
from gpupricer.book.reading.quote_files import read_quotes
from gpupricer.book.reading.reader import ReadOptions
from gpupricer.book.timing import in_years
from gpupricer.errors import InputError
from gpupricer.spec import shown
from gpupricer.surface import Surface

_OPTIONS = ("decimal", "date_order", "encoding", "sheet")


def read_surface(path: str | os.PathLike[str], valuation_date: Any, given: Mapping[str, Any]) -> Surface:
    for name in given.keys() - set(_OPTIONS):
        raise InputError(f"{shown(name)} is not an option: give {', '.join(_OPTIONS)} or valuation_date")
    options = ReadOptions(**given)
    quotes = read_quotes(Path(path), **given)
    if isinstance(quotes, Dated):
        today = valuation_date and read_value("valuation_date", valuation_date, options.dialect)
        quotes = in_years({"vol": quotes, "valuation_date": today})[0]["vol"]
    try:
        return Surface(**quotes)
    except InputError as error:
        raise InputError(f"{shown(str(path))} is not a valid surface: {error}") from None
