"""Opens any of a call's files, whatever its kind, as tables of cells."""

import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from gpupricer.book.reading.headings import Meaning, meaning_of
from gpupricer.book.reading.options import ReadOptions
from gpupricer.book.reading.sources import load
from gpupricer.book.reading.sources.workbooks import SheetChoice
from gpupricer.book.reading.tables import Table
from gpupricer.errors import InputError


class FileKind(NamedTuple):
    name: str
    # What its sheet may be called in a workbook of several, and the fields that mark it otherwise.
    sheets: tuple[str, ...]
    marks: frozenset[str] = frozenset()
    meaning_of: Callable[[str], Meaning | None] = meaning_of
    header: str = "a row of field names, such as type, strike, maturity, spot, vol, rate"

    def meaning(self, heading: str, options: ReadOptions) -> Meaning | None:
        """A new name that means nothing in this kind of file was meant for another."""
        return self.meaning_of(options.renamed(heading) or heading) or self.meaning_of(heading)


BOOK = FileKind("book", ("positions", "trades"), frozenset({"type", "strike", "maturity", "expiry", "product"}))


class Opened(NamedTuple):
    """A source's cells, not yet read as fields."""

    tables: list[Table]
    # Whether its encoding was a guess.
    guessed: bool
    # Where the files that it names are, if it is a file itself.
    folder: Path | None

    @property
    def headings(self) -> list[str]:
        return [heading for table in self.tables for heading in table.headings]

    def cells_of(self, field: str, options: ReadOptions) -> Iterator[Any]:
        for table in self.tables:
            for heading, cells in zip(table.headings, table.columns, strict=True):
                yield from cells if options.field_of(heading) == field else ()


def open_file(source: Any, kind: FileKind, options: ReadOptions, sheet: str | None = None) -> Opened:
    def field_of(heading: str) -> str | None:
        return meaning.field if (meaning := kind.meaning(heading, options)) else None

    folder = None
    if isinstance(source, str | os.PathLike):
        source, named = with_sheet(os.fspath(source))
        if named and sheet not in (None, named):
            raise InputError(f"the book's name ends in the sheet {named!r}, and sheet = {sheet!r}: give one")
        sheet, folder = named or sheet, None if source == "-" else Path(source).expanduser().parent
        options.files[source] = kind.name
    try:
        tables, guessed = load(source, field_of, options.encoding, SheetChoice(sheet, kind.sheets, kind.marks))
    except InputError as error:
        raise InputError(f"{error}: give {kind.header}") if str(error).endswith("no header row") else error from None
    opened = Opened(tables, guessed, folder)
    options.headings.extend(opened.headings)
    return opened


def with_sheet(name: str) -> tuple[str, str | None]:
    """A file's name, and the sheet that follows it after a colon, if any does."""
    path, _, sheet = name.rpartition(":")
    is_split = not os.path.exists(os.path.expanduser(name)) and os.path.isfile(os.path.expanduser(path))
    return (path, sheet) if is_split and sheet else (name, None)


@contextmanager
def reading_the(what: str) -> Iterator[None]:
    """The reader calls whatever it reads a book."""
    try:
        yield
    except InputError as error:
        message = str(error).replace("the book", f"the {what}").replace("book =", f"{what} =")
        raise InputError(message if f"{what} " in message else f"in the {what}: {message}") from None


def as_records(source: Any, key: str) -> Any:
    """A mapping from names to mappings as a record for each name. Any other source is left as it is."""
    is_by_name = isinstance(source, Mapping) and source and all(isinstance(each, Mapping) for each in source.values())
    return [{key: name, **fields} for name, fields in source.items()] if is_by_name else source
