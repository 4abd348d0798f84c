"""What the user has said about a book's columns: which to keep, and what a heading means."""

from collections.abc import Mapping, Sequence

from gpupricer.book.reading.headings import letters, meaning_of
from gpupricer.book.vocabulary import field_name
from gpupricer.errors import InputError
from gpupricer.spec import shown

# The most headings that one message names.
MOST_NAMED = 40


class ColumnChoices:
    def __init__(self, keep: Sequence[str], rename: Mapping[str, str], elsewhere: Sequence[str] = ()) -> None:
        """`elsewhere` are the headings of another file, to which a choice may refer instead."""
        self._elsewhere = elsewhere
        self.keep = [keep] if isinstance(keep, str) else [str(name) for name in keep]
        self.rename = dict(rename)
        self._renamed = {letters(heading): name.strip() for heading, name in rename.items()}

    def renamed(self, heading: str) -> str | None:
        return self._renamed.get(letters(heading)) if self._renamed else None

    def field_of(self, heading: str) -> str | None:
        meaning = meaning_of(self.renamed(heading) or heading)
        return meaning.field if meaning else None

    def kept_among(self, headings: Sequence[str]) -> dict[str, bool]:
        """The kept headings in the order asked for, each with whether it was named as it is written."""
        for heading in self.rename:
            if letters(heading) not in map(letters, [*headings, *self._elsewhere]):
                raise InputError(f"rename names {shown(heading)}, which the book lacks: {_its_columns(headings)}")
        kept: dict[str, bool] = {}
        for name in self.keep:
            key = field_name(name).lower()
            written = [heading for heading in headings if field_name(heading).lower() == key]
            meant = [h for h in headings if key in (self.field_of(h), (self.renamed(h) or "").lower()) and key]
            is_elsewhere = any(key in (field_name(h).lower(), self.field_of(h)) for h in self._elsewhere)
            if not (written or meant or is_elsewhere):
                raise InputError(f"keep names {shown(name)}, which the book lacks: {_its_columns(headings)}")
            kept |= dict.fromkeys(written or meant, bool(written))
        return kept


def _its_columns(headings: Sequence[str]) -> str:
    named = [heading for heading in dict.fromkeys(headings) if heading]
    more = f" and {len(named) - MOST_NAMED} more" if len(named) > MOST_NAMED else ""
    return f"its columns are {', '.join(map(shown, named[:MOST_NAMED]))}{more}"
