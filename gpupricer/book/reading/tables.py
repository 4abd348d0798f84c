"""A book as columns of cells, whatever it came from."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

from gpupricer.result import FrameLabel

# A row's number in its source, and its cells.
Line: TypeAlias = tuple[int, Sequence[Any]]


class Table(NamedTuple):
    """Columns of cells, where None or "" is an empty one, with the place of each row in its source."""

    headings: list[str]
    columns: list[Sequence[Any]]
    places: Sequence[int]
    # Whether 1.234 is simply a decimal here.
    point_presumed: bool = True
    # False for records, which each name their own fields.
    has_header: bool = True
    # The rows above the header.
    titles: Sequence[Line] = ()
    # The headings of a frame's index, which need not be fields.
    index_headings: Sequence[str] = ()
    # For each row of a pandas frame, its label there.
    labels: Sequence[FrameLabel] = ()
    # What to say of a row, by its place.
    warnings: Mapping[int, str] = {}
    # What to say of every row.
    notes: Sequence[str] = ()


class Unusable(NamedTuple):
    """A cell that fails its row, whatever its field."""

    reason: str


class Covered(NamedTuple):
    """A cell that is merged into one on its left. It is empty, but must not pass for an absent field."""

    reason: str


def is_filled(cell: Any) -> bool:
    return bool(cell.strip()) if isinstance(cell, str) else cell is not None and type(cell) is not Covered
