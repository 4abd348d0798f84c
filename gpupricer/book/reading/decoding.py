"""A book's bytes: fetching them within the size limit, and turning them into text."""

import codecs
import os
import sys
from pathlib import Path
from typing import Any, NamedTuple

from gpupricer.errors import InputError, shown

MAX_BYTES = 2**29
MAX_ROWS = 2_000_000

# UTF-32's mark starts with UTF-16's, so it is tried first.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class Text(NamedTuple):
    text: str
    # True where nothing showed the encoding, so that letters beyond ASCII may be wrong.
    guessed: bool = False


def check_size(size: int) -> None:
    if size > MAX_BYTES:
        raise InputError(f"the book is over the limit of {MAX_BYTES // 2**20} MiB: split it")


def check_rows(rows: int) -> None:
    if rows > MAX_ROWS:
        raise InputError(f"the book is over the limit of {MAX_ROWS:,} rows: split it")


def fetch(source: Any) -> bytes | str:
    """The contents of a path, of "-" (standard input) or of an open file."""
    try:
        if isinstance(source, str | os.PathLike) and source != "-":
            path = Path(source).expanduser()
            check_size(path.stat().st_size)
            with path.open("rb") as file:
                return fetch(file)
        stream = sys.stdin.buffer if source == "-" else source
        chunks: list[Any] = [stream.read(0)]
        size = 0
        while chunk := stream.read(2**20):
            chunks.append(chunk)
            check_size(size := size + len(chunk))
    except InputError:
        raise
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"the book {str(source)!r} cannot be read ({reason}): check its path") from None
    contents: bytes | str = chunks[0].join(chunks)
    return contents


def decode(data: bytes | str, encoding: str | None) -> Text:
    if isinstance(data, str):
        return Text(data.lstrip("\ufeff"))
    marked = next((name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), None)
    head = data[:4096]
    if not marked and head.count(0) > len(head) / 4:
        marked = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        return Text(data.decode(encoding or marked or "utf-8").lstrip("\ufeff"))
    except LookupError:
        raise InputError(f"encoding = {shown(encoding)} is not known: give one such as utf-8 or cp1252") from None
    except UnicodeError as error:
        if encoding or marked:
            raise InputError(
                f"the book is not valid {encoding or marked} ({error}): pass the right --encoding"
            ) from None
    # Real letters among the faults mean UTF-8 with a stray byte, which is then shown as its escape.
    mended = data.decode("utf-8", errors="backslashreplace")
    if sum(not letter.isascii() for letter in mended[: 2**16]) > mended[: 2**16].count("\\x"):
        return Text(mended.lstrip("\ufeff"), guessed=True)
    # Field names and numbers are the same in every Windows code page. Only a user's own text is in doubt.
    return Text(data.decode("cp1252", errors="backslashreplace"), guessed=True)
