"""A trade as its fields, before they are checked."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from gpupricer.book.vocabulary import Fields, carried
from gpupricer.result import FrameLabel


class Row(NamedTuple):
    # Always holds an id. A value is `Unusable` where its cell could not be read.
    fields: Fields
    # The row's number in its source, or None for a trade that is in no book.
    place: int | None = None
    extra: Mapping[str, Any] = {}
    warnings: Sequence[str] = ()
    # The fields that come from kept columns, and so are used only where they apply.
    kept: frozenset[str] = frozenset()
    label: FrameLabel | None = None


def names_in(row: Row) -> tuple[str, ...]:
    """Its underlyings, if it names any."""
    named = carried(row.fields, "underlying")
    return (named,) if isinstance(named, str) else tuple(named) if isinstance(named, list) else ()


# Each pair is two ways to say one thing.
ALTERNATIVES = (("maturity", "expiry"), ("expiry", "maturity"), ("quote", "vol"), ("vol", "quote"))


def overridden(row: Row, overrides: Fields) -> Row:
    """A field also replaces its alternative, unless that is a field of a user's product."""
    replaced = {other for name, other in ALTERNATIVES if name in overrides}
    replaced -= {"quote", "vol"} if "quote" in getattr(row.fields.get("product"), "model_fields", ()) else set()
    fields = {name: value for name, value in row.fields.items() if name not in replaced} | dict(overrides)
    return row._replace(fields=fields, kept=row.kept and row.kept.difference(overrides))
