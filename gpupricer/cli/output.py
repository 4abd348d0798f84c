"""Where results go and in what format, all checked before pricing so that no work is lost."""

import os
import shutil
import sys
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path
from typing import Any, Self

from gpupricer.book.writing.columns import with_bias_carried
from gpupricer.book.writing.files import check_writable, is_stream, save
from gpupricer.book.writing.text import to_csv, to_json
from gpupricer.cli.results_table import results_table
from gpupricer.cli.table import harmless
from gpupricer.errors import InputError, check_installed
from gpupricer.result import Results


class Format(StrEnum):
    TABLE = "table"
    JSON = "json"
    CSV = "csv"
    TSV = "tsv"
    XLSX = "xlsx"
    PARQUET = "parquet"


_ENDINGS = {f".{format}": format for format in Format} | {"": Format.TABLE, ".txt": Format.TABLE}
# The formats that are not text. Each has an extra of its own name, which installs this library.
_LIBRARIES = {Format.XLSX: "openpyxl", Format.PARQUET: "pyarrow"}


@dataclass(frozen=True)
class Output:
    # None for standard output.
    path: Path | None
    format: Format
    # Whether columns include `bias`, which JSON always has.
    with_bias: bool = False

    @classmethod
    def checked(cls, path: Path | None, format: Format | None, with_bias: bool) -> Self:
        if path is not None:
            check_writable(path)
            format = _format_of(path, format)
            # Replacing the file behind /dev/stdout would lose what `>>` was meant to keep.
            path = None if _is_open_as(path, sys.stdout) else path
        format = format or Format.TABLE
        if path is None and sys.stdout is None:
            raise InputError("standard output is closed: give a file with -o")
        if library := _LIBRARIES.get(format):
            if path is None and sys.stdout.isatty():
                raise InputError(f"--format {format} cannot be shown in a terminal: add -o results.{format}")
            check_installed(library, format, f"writing {format}", "write CSV")
        return cls(path, format, with_bias)

    def check_is_none_of(self, inputs: Mapping[str, str]) -> None:
        """`inputs` say what each file is, by its path."""
        if not (self.path and self.path.is_file()):
            return
        for given, what in inputs.items():
            source = os.path.expanduser(given)
            if (
                _is_open_as(self.path, sys.stdin)
                if given == "-"
                else os.path.isfile(source) and self.path.samefile(source)
            ):
                raise InputError(
                    f"the output {str(self.path)!r} is the {what} itself, which would be lost: choose another"
                )

    @property
    def width(self) -> int | None:
        """That of a table. A pipe has none, unless COLUMNS gives it one."""
        return None if self.path else shutil.get_terminal_size((80 if sys.stdout.isatty() else 0, 0)).columns or None

    def write(self, contents: str | bytes) -> None:
        data = memoryview(self._encoded(contents) if isinstance(contents, str) else contents)
        if self.path is None:
            while data:  # Under python -u, one write may take only a part.
                data = data[sys.stdout.buffer.write(data) :]
            sys.stdout.buffer.flush()
        else:
            save(self.path, data)

    def formatted(self, results: Results, confidence: float, warn: Callable[[str], None]) -> str | bytes:
        if self.with_bias and self.format is not Format.JSON:
            results = with_bias_carried(results)
        if self.format is Format.XLSX:
            from gpupricer.book.writing.xlsx import to_xlsx

            return to_xlsx(results, confidence, warn)
        if self.format is Format.PARQUET:
            from gpupricer.book.writing.parquet import to_parquet

            return to_parquet(results, confidence)
        if self.format is Format.TABLE:
            return results_table(results.to_list(), confidence, self.width)
        if self.format is Format.JSON:
            return to_json(results, confidence)
        return to_csv(results, confidence, "\t" if self.format is Format.TSV else ",")

    def _encoded(self, text: str) -> bytes:
        if self.path or not sys.stdout.isatty():
            # What a program will read is UTF-8 whatever the locale.
            return text.encode(errors="backslashreplace")
        lines = text.replace("\r\n", "\n").split("\n")
        text = "\n".join("\t".join(map(harmless, line.split("\t"))) for line in lines)
        return text.encode(sys.stdout.encoding, errors="backslashreplace")


def _format_of(path: Path, asked: Format | None) -> Format:
    ending = path.suffix.lower()
    if ending == ".xls" or (ending == ".xlsx" and asked not in (None, Format.XLSX)):
        raise InputError(
            f"the output {str(path)!r} would not be the workbook that its name promises: "
            "name it .xlsx and give no --format, or name it for its format"
        )
    if format := asked or _ENDINGS.get(ending, Format.TABLE if is_stream(path) else None):
        return format
    raise InputError(
        f"the output {str(path)!r} ends in {ending}, which is not a format we write: "
        "end it in .csv, .tsv, .json, .xlsx, .parquet or .txt, or give --format"
    )


def _is_open_as(path: Path, stream: Any) -> bool:
    with suppress(AttributeError, OSError, ValueError):  # No such file, or a stream that has none behind it.
        return os.path.samestat(path.stat(), os.fstat(stream.fileno()))
    return False
