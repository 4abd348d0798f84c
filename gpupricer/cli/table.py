"""Text in columns, for a terminal."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Self

_GAP = 2
_CUT = "..."


def harmless(text: str) -> str:
    """Control characters as their escapes, so that a user's text cannot drive the terminal."""
    return text if text.isprintable() else "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def _width(text: str) -> int:
    if text.isascii():
        return len(text)
    from rich.cells import cell_len

    return cell_len(text)


def shortened(text: str, width: int) -> str:
    """The text with its middle left out, since ids often differ only at the end. A list loses whole entries."""
    if len(text) <= width and _width(text) <= width:
        return text
    for kept in range((width - len(_CUT)) // 2, 0, -1):
        head, tail = text[:kept], text[-kept:]
        if "|" in head and "|" in tail:
            head, tail = head[: head.rindex("|") + 1], tail[tail.index("|") :]
        if _width(head + _CUT + tail) <= width:
            return head + _CUT + tail
    return _CUT


class Column:
    def __init__(self, heading: str, cells: Sequence[str], to_the_right: bool = False) -> None:
        texts = [heading, *cells]
        self.texts = texts if "".join(texts).isprintable() else list(map(harmless, texts))
        self.to_the_right, self.is_empty = to_the_right, not any(cells)
        self._is_ascii = "".join(self.texts).isascii()
        self.width = max(map(len if self._is_ascii else _width, self.texts))

    def narrowed(self, width: int) -> Self:
        if self.width <= width:
            return self
        heading, *cells = (shortened(text, width) for text in self.texts)
        return type(self)(heading, cells, self.to_the_right)

    def lines(self) -> list[str]:
        pad, width = str.rjust if self.to_the_right else str.ljust, self.width
        if self._is_ascii:
            heading, *cells = [pad(text, width) for text in self.texts]
        else:
            heading, *cells = [pad(text, width + len(text) - _width(text)) for text in self.texts]
        return [heading, "-" * width, *cells]


def span(columns: Iterable[Column]) -> int:
    """The width of columns side by side."""
    return sum(column.width + _GAP for column in columns if not column.is_empty) - _GAP


def side_by_side(columns: Iterable[Column]) -> str:
    """Columns under their headings. One with nothing in it is left out."""
    rows = zip(*(column.lines() for column in columns if not column.is_empty), strict=True)
    return "".join((" " * _GAP).join(row).rstrip() + "\n" for row in rows)


class Streamed:
    """Prints each row as soon as it is known: labels, figures and a verdict. Columns are given their least widths."""

    def __init__(self, labels: Mapping[str, int], figures: Mapping[str, int]) -> None:
        self._widths = [max(width, len(heading)) for heading, width in {**labels, **figures, "verdict": 0}.items()]
        self._pads = [*[str.ljust] * len(labels), *[str.rjust] * len(figures), str.ljust]
        self.lines: list[str] = []
        self.add(*labels, *figures, "verdict")
        self.add(*("-" * width for width in self._widths))

    def add(self, *cells: str) -> None:
        each = zip(self._pads, map(harmless, cells), self._widths, strict=True)
        self.lines.append((" " * _GAP).join(pad(cell, width) for pad, cell, width in each).rstrip())
        print(self.lines[-1], flush=True)


def panels(labels: Sequence[Column], groups: Iterable[Sequence[Column]], width: float) -> list[list[Column]]:
    """The groups shared out among tables that each fit the width after `labels`.

    A group stays whole if it can. A column too wide for any table overflows, and is never cut.
    """
    tables: list[list[Column]] = []
    for group in groups:
        filled = [column for column in group if not column.is_empty]
        for part in [filled] if filled and span([*labels, *filled]) <= width else [[column] for column in filled]:
            if tables and span([*labels, *tables[-1], *part]) <= width:
                tables[-1] += part
            else:
                tables.append(part)
    return tables
