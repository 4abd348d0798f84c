"""The options that commands share. A trade's flags are made from the definitions of its fields."""

import inspect
from collections.abc import Callable, Sequence
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any, TypeVar

import typer

from gpupricer.book.cells import FLAG_WORDS
from gpupricer.book.vocabulary import FIELDS
from gpupricer.spec import Form

Command = TypeVar("Command", bound=Callable[..., Any])


class Format(StrEnum):
    TABLE = "table"
    JSON = "json"
    CSV = "csv"


def _option(help: str, *names: str, panel: str | None = None, metavar: str | None = None) -> Any:
    return typer.Option(*names, help=help, rich_help_panel=panel, metavar=metavar, show_default=False)


Book = Annotated[
    str | None, typer.Argument(help="A CSV, TSV, JSON or xlsx file, or - for standard input.", show_default=False)
]
Greeks = Annotated[bool, _option("Add delta, gamma, vega, rho and theta.", "--greeks")]
Plot = Annotated[Path | None, _option("Also draw a plot to this PNG, SVG or PDF file.", metavar="FILE")]
Threads = Annotated[int | None, _option("CPU threads for fused kernels. By default, all the cores.")]
Device = Annotated[int | None, _option("The GPU's number, counting from 0.")]

_READING = {
    "keep": (Annotated[list[str] | None, _option("Columns to carry into the results, by commas.", panel="Book")], None),
    "decimal": (Annotated[str | None, _option("point or comma, where the book does not show it.", panel="Book")], None),
    "date_order": (Annotated[str | None, _option("dmy or mdy, where the book does not show it.", panel="Book")], None),
    "encoding": (Annotated[str | None, _option("The code page of a book that is not Unicode.", panel="Book")], None),
    "sheet": (Annotated[str | None, _option("The sheet of an xlsx book.", panel="Book")], None),
}
_RUNNING = {
    "backend": (Annotated[str | None, _option("auto (the default), numpy or cupy.")], None),
    "no_fuse": (Annotated[bool, _option("Run path code eagerly, with no compiled kernel.", "--no-fuse")], False),
    "threads": (Threads, None),
    "device": (Device, None),
    "scheduler": (Annotated[str | None, _option("A Dask scheduler's address, or local.", metavar="ADDRESS")], None),
    "confidence": (Annotated[float, _option("The level of the intervals. By default 0.95.")], 0.95),
    "format": (Annotated[Format | None, _option("By default a table, or what the output's name ends in.")], None),
    "output": (
        Annotated[Path | None, _option("Write the results to this file.", "--output", "-o", metavar="FILE")],
        None,
    ),
}


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _field_option(name: str) -> tuple[Any, None]:
    field = FIELDS[name]
    default = "" if field.default in (None, ()) else f" (default: {str(field.default).lower()})"
    return Annotated[
        str | None, _option(field.description + default, flag(name), panel=field.section, metavar="VALUE")
    ], None


def with_trade_options(running: bool = True) -> Callable[[Command], Command]:
    """Give a command, through its `**given`, the options for running, for reading a book, and for each field."""

    def decorate(command: Command) -> Command:
        signature = inspect.signature(command)
        shared = (_RUNNING if running else {}) | _READING | {name: _field_option(name) for name in FIELDS}
        added = [
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=annotation)
            for name, (annotation, default) in shared.items()
        ]
        own = list(signature.parameters.values())[:-1]
        vars(command)["__signature__"] = signature.replace(parameters=[*own, *added])
        command.__annotations__ |= {parameter.name: parameter.annotation for parameter in added}
        return command

    return decorate


def spelt_out(arguments: Sequence[str]) -> list[str]:
    """A true-or-false field takes a value like any other, so give one to `--upper-bound` and `--no-antithetic`."""
    flags = {flag(name) for name, field in FIELDS.items() if field.form is Form.FLAG}
    spelt = []
    for word, following in zip(arguments, [*arguments[1:], ""], strict=False):
        if word.replace("--no-", "--", 1) in flags - {word}:
            word = word.replace("--no-", "--", 1) + "=false"
        elif word in flags and following.lower() not in FLAG_WORDS:
            word += "=true"
        spelt.append(word)
    return spelt
