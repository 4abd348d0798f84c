"""The options that commands share. A trade's flags are made from the definitions of its fields."""

import inspect
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import typer

from gpupricer.book.reading.cells import FLAG_WORDS
from gpupricer.book.reading.options import ReadOptions
from gpupricer.book.vocabulary import FIELDS
from gpupricer.cli.output import Format
from gpupricer.errors import InputError, shown
from gpupricer.field_types import Form

Command = Callable[..., None]


@dataclass(frozen=True)
class Options:
    """What the shared options were given as."""

    # The trade's fields that were given, as text.
    fields: Mapping[str, str]
    reading: ReadOptions
    market: str | None = None
    backend: str | None = None
    no_fuse: bool = False
    threads: int | None = None
    device: int | None = None
    scheduler: str | None = None
    confidence: float = 0.95
    format: Format | None = None
    output: Path | None = None
    bias: bool = False


def option(help: str, *names: str, panel: str | None = None, metavar: str | None = None) -> Any:
    # Rich would take [lower, upper] for markup.
    return typer.Option(
        *names, help=help.replace("[", r"\["), rich_help_panel=panel, metavar=metavar, show_default=False
    )


Book = Annotated[
    str | None,
    typer.Argument(help="A CSV, TSV, JSON, xlsx or Parquet file, or - for standard input.", show_default=False),
]
Greeks = Annotated[bool, option("Add delta, gamma, vega, rho and theta.", "--greeks")]
Sensitivities = Annotated[bool, option("Add the derivative to each market field that is given.", "--sensitivities")]
CrossGammas = Annotated[bool, option("Add the matrix of second derivatives to the spots.", "--cross-gammas")]
CashFlows = Annotated[
    bool, option("Add each date's expected payment, the chance of ending then, and the expected life.", "--cash-flows")
]
ClosesFile = Annotated[
    str | None,
    option("Closing prices by date and underlying, for trades with past dates.", panel="Book", metavar="FILE"),
]
Plot = Annotated[Path | None, option("Also draw a plot to this PNG, SVG or PDF file.", metavar="FILE")]
Threads = Annotated[int | None, option("CPU threads for fused kernels. By default, all the cores.", metavar="COUNT")]
Device = Annotated[int | None, option("The GPU's number, counting from 0.", metavar="NUMBER")]


Shocks = Annotated[
    list[str] | None,
    option(
        "spot=-20%:20%:9 (first, last, count) or vol=-0.05,0,0.05. A spot's is relative, time's is in days, and "
        "that of vol, rate, dividend or correlation is added. Several combine as a grid.",
        "--shock",
        metavar="FIELD=SHOCKS",
    ),
]


def shocks_in(texts: Sequence[str] | None) -> dict[str, str]:
    shocks = {}
    for text in texts or ():
        name, _, sizes = text.rpartition("=")
        if not (name and sizes):
            raise InputError(
                f"--shock {shown(text)} is not a field and its shocks: write spot=-20%:20%:9 or vol=0,0.05"
            )
        if name in shocks:
            raise InputError(f"--shock names {shown(name)} twice: give all its shocks at once")
        shocks[name] = sizes
    return shocks


def _book_option(kind: Any, help: str, metavar: str) -> Any:
    return Annotated[kind | None, option(help, panel="Book", metavar=metavar)]


READING = {
    "keep": _book_option(list[str], "Columns to carry into the results, by commas.", "COLUMNS"),
    "rename": _book_option(list[str], "What headings mean, by commas, as in IV=vol.", "HEADING=FIELD"),
    "decimal": _book_option(str, "point or comma, where a file does not show it.", "MARK"),
    "date_order": _book_option(str, "dmy or mdy, where a file does not show it.", "ORDER"),
    "encoding": _book_option(str, "The code page of a file that is not Unicode.", "NAME"),
    "sheet": _book_option(str, "The sheet of an xlsx book. Any file's name may also end in :SHEET.", "NAME"),
}
_MARKET = _book_option(str, "A file like a book, with a row of market fields for each underlying.", "FILE")
_LOAD = Annotated[
    list[str] | None,
    option("Run a Python file, and take its products by class name.", panel="Product", metavar="FILE"),
]
_RUNNING = {
    "backend": Annotated[str | None, option("auto (the default), numpy or cupy.", metavar="NAME")],
    "no_fuse": Annotated[bool, option("Run path code eagerly, with no compiled kernel.", "--no-fuse")],
    "threads": Threads,
    "device": Device,
    "scheduler": Annotated[str | None, option("A Dask scheduler's address, or local.", metavar="ADDRESS")],
    "confidence": Annotated[float, option("The level of the intervals. By default 0.95.", metavar="LEVEL")],
    "format": Annotated[
        Format | None,
        option(f"{', '.join(Format)}. By default a table, or what the output's name ends in.", metavar="FORMAT"),
    ],
    "output": Annotated[Path | None, option("Write the results to this file.", "--output", "-o", metavar="FILE")],
    "bias": Annotated[bool, option("Add a last column: the error that more paths would not remove.", "--bias")],
}


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def field_option(name: str) -> Any:
    field = FIELDS[name]
    default = "" if field.default in (None, ()) else f" (default: {str(field.default).lower()})"
    return Annotated[str | None, option(field.description + default, flag(name), panel=field.section, metavar="VALUE")]


def _renamings(texts: Sequence[str]) -> dict[str, str]:
    """A heading may hold commas and a field may not, so only a comma after a field parts two pairs."""
    fields: dict[str, str] = {}
    for text in texts:
        if not re.fullmatch(r"[^=]+=[^=,]+(,[^=]+=[^=,]+)*", text):
            raise InputError(f"--rename {shown(text)} is not a heading and a field: write IV=vol, or IV=vol,K=strike")
        for pair in re.findall(r"([^=]+)=([^=,]+),?", text):
            heading, field = map(str.strip, pair)
            if fields.setdefault(heading, field) != field:
                raise InputError(f"--rename gives {shown(heading)} two meanings: keep one")
    return fields


def _read_options(keep: list[str] | None, rename: list[str] | None, **others: Any) -> ReadOptions:
    columns = tuple(name for names in keep or () for name in names.split(","))
    return ReadOptions(keep=columns, rename=_renamings(rename) if rename else None, **others)


def with_trade_options(command: Command, running: bool = True) -> Command:
    """Give a command the options for running, for reading a book and for each field."""
    # A loaded product may have had a field by one of these names first, and keeps it.
    shadowed = FIELDS.keys() & {"bias", "closes", "cash_flows", *["plot"] * (command.__name__ == "price")}
    others = (_RUNNING if running else {}) | READING | {"market": _MARKET, "load": _LOAD}
    for name in FIELDS.keys() & {*others, *list(inspect.signature(command).parameters)[1:]} - shadowed:
        raise InputError(f"a loaded product has the field {name}, but {flag(name)} is taken: rename the field")
    others = {name: kind for name, kind in others.items() if name not in shadowed}
    return with_options(command, others | {name: field_option(name) for name in FIELDS})


def with_options(command: Command, added: Mapping[str, Any]) -> Command:
    """The command as Typer should see it: with further options, which it is given together as its first argument."""

    def called(**values: Any) -> None:
        given = {name: value for name in added if (value := values.pop(name)) is not None}
        fields = {name: given.pop(name) for name in added if name in FIELDS and name in given}
        reading = _read_options(**{name: given.pop(name, None) for name in READING})
        reading.files.update(dict.fromkeys(given.pop("load", ()), "loaded file"))
        command(Options(fields, reading, **given), **values)

    parameters = [each for each in list(inspect.signature(command).parameters.values())[1:] if each.name not in added]
    for name, kind in added.items():
        default = None if name in FIELDS else getattr(Options, name, None)
        parameters.append(inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=kind))
    called.__name__, called.__doc__ = command.__name__, command.__doc__
    called.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    vars(called)["__signature__"] = inspect.Signature(parameters)
    return called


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
