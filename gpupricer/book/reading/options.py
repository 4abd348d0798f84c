"""What the user has said about how to read a call's files. It serves them all: book, market, surfaces and scenarios."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from gpupricer.book.reading.cells import Dialect
from gpupricer.book.reading.headings import letters, meaning_of
from gpupricer.book.reading.numerals import Numerals
from gpupricer.book.vocabulary import field_name
from gpupricer.dates.reading import inferred_date_order
from gpupricer.errors import InputError, shown

# The most headings that one message names.
MOST_NAMED = 40


@dataclass(frozen=True)
class ReadOptions:
    keep: Sequence[str] = ()
    decimal: str | None = None
    date_order: str | None = None
    encoding: str | None = None
    # The book's. Any file's name may end in :SHEET.
    sheet: str | None = None
    # From a heading to the field that it stands for.
    rename: Mapping[str, str] | None = None
    # Filled in as files are opened: what each one is, by its path, and all their headings.
    files: dict[str, str] = field(default_factory=dict, compare=False)
    headings: list[str] = field(default_factory=list, compare=False)

    def __post_init__(self) -> None:
        for name, choices in (("decimal", ("point", "comma")), ("date_order", ("dmy", "mdy"))):
            if getattr(self, name) not in (None, *choices):
                raise InputError(f"{name} = {shown(getattr(self, name))} is not known: give {' or '.join(choices)}")
        rename = {} if self.rename is None else self.rename
        if not isinstance(rename, Mapping) or not all(isinstance(n, str) and n for n in (*rename, *rename.values())):
            raise InputError(f"rename = {shown(rename)} does not map headings to fields: give such as {{'IV': 'vol'}}")

    @property
    def dialect(self) -> Dialect:
        """For values that come with no file around them."""
        return self.dialect_of(self.numerals_of((), point_presumed=True))

    def numerals_of(self, numeric: Sequence[Sequence[Any]], point_presumed: bool) -> Numerals:
        """From the options, or else from a file's columns of numbers."""
        return Numerals.inferred(self.decimal, numeric, point_presumed)

    def dialect_of(self, numerals: Numerals, dated: Iterable[Sequence[Any]] = ()) -> Dialect:
        """With the date order of the options, or else of a file's columns of dates."""
        return Dialect(numerals, self.date_order or inferred_date_order(dated))

    @cached_property
    def _kept(self) -> list[str]:
        return [self.keep] if isinstance(self.keep, str) else [str(name) for name in self.keep]

    @cached_property
    def _renamed(self) -> dict[str, str]:
        return {letters(heading): name.strip() for heading, name in (self.rename or {}).items()}

    def renamed(self, heading: str) -> str | None:
        return self._renamed.get(letters(heading)) if self._renamed else None

    def field_of(self, heading: str) -> str | None:
        meaning = meaning_of(self.renamed(heading) or heading)
        return meaning.field if meaning else None

    def kept_among(self, headings: Sequence[str]) -> dict[str, bool]:
        """The kept headings in the order asked for, each with whether it was named as it is written."""
        return {heading: way for name in self._kept for heading, way in self._named_by(name, headings).items()}

    def _named_by(self, name: str, headings: Sequence[str]) -> dict[str, bool]:
        key = field_name(name).lower()
        written = [heading for heading in headings if field_name(heading).lower() == key]
        meant = [h for h in headings if key in (self.field_of(h), (self.renamed(h) or "").lower()) and key]
        return dict.fromkeys(written or meant, bool(written))

    def check_all_found(self) -> None:
        """Once every file is open, since a column to keep or to rename may be in any of them."""
        lacking = [("rename", name) for name in self.rename or () if letters(name) not in map(letters, self.headings)]
        for option, name in lacking + [
            ("keep", each) for each in self._kept if not self._named_by(each, self.headings)
        ]:
            named = [heading for heading in dict.fromkeys(reversed(self.headings)) if heading][:MOST_NAMED]
            raise InputError(
                f"{option} names {shown(name)}, which no file has: the columns are {', '.join(map(shown, named[::-1]))}"
            )
