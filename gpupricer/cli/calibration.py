"""The calibrate command: its options, its files, and the table that it prints."""

import textwrap
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from gpupricer.book.reading.files import with_sheet
from gpupricer.book.vocabulary import FIELDS
from gpupricer.cli.options import READING, Command, Options, Plot, field_option, option, with_options
from gpupricer.cli.output import Format, Output
from gpupricer.cli.session import say
from gpupricer.cli.signals import finish_before_stopping
from gpupricer.cli.table import Column, harmless, side_by_side
from gpupricer.errors import InputError
from gpupricer.spec import name_of
from gpupricer.studies.plots import check_destination

if TYPE_CHECKING:
    from gpupricer.calibration.report import Calibration

_ABOUT = {
    "model": ("local_vol (the default), heston, merton, bates or slv.", "NAME"),
    "underlying": ("Whose quotes to take, and the market's name. By default the file's own.", "NAME"),
    "exercise": ("european (the default) or american, for a chain.", "STYLE"),
    "valuation_date": ("Today's date. By default the file's own.", "DATE"),
    "spot": ("Today's price. By default the file's own.", "VALUE"),
    "rate": ("A number or a curve. For a European chain, by default from put-call parity.", "VALUE"),
    "dividend": ("The yield, as a number or a curve. For a chain, by default from put-call parity.", "VALUE"),
    "vol": ("For merton, the vol between jumps.", "VALUE"),
}
_NOT_HELD = ("model", "quote", "correlation")


def calibrate(
    options: Options,
    quotes: Annotated[
        str,
        typer.Argument(help="A listed chain of prices or a surface, in any of a book's formats.", show_default=False),
    ],
    output: Annotated[
        Path | None, option("Write the market to this JSON file.", "--output", "-o", metavar="FILE")
    ] = None,
    plot: Plot = None,
) -> None:
    """Fit a market to a listed chain or a surface. A market field that is given is held, and the rest are fitted."""
    from gpupricer.calibration.market_file import market_json
    from gpupricer.calibration.plot import plot_fit
    from gpupricer.calibration.steps import fitted, prepared

    if output and output.suffix.lower() not in (".json", ""):
        raise InputError(f"the output {str(output)!r} would be a market in JSON: end its name in .json")
    market, screen = Output.checked(output, Format.JSON, False), Output(None, Format.TABLE)
    check_destination(plot)
    model, source = prepared(quotes, dict(options.fields), options.reading)
    for each in (market, Output(plot, Format.TABLE)):
        each.check_is_none_of(options.reading.files)
    calibration = fitted(model, source)
    finish_before_stopping()
    name = source.fields.get("underlying") or ("underlying" if quotes == "-" else Path(with_sheet(quotes)[0]).stem)
    if output:
        market.write(market_json(calibration, name))
    # A market that goes to standard output has it to itself.
    if not output or market.path:
        screen.write(_summary(calibration, name, screen.width))
    for warning in calibration.warnings:
        say(warning)
    if plot:
        plot_fit(calibration, plot)


def with_market_options(command: Command) -> Command:
    """Give it the market's fields and the options for reading."""
    held = [name for name, field in FIELDS.items() if field.section == "Market" and name not in _NOT_HELD]
    flags = {name: Annotated[str | None, option(text, metavar=kind)] for name, (text, kind) in _ABOUT.items()}
    flags |= {name: field_option(name) for name in held if name not in flags}

    return with_options(command, flags | READING)


def _summary(calibration: "Calibration", name: str, width: int | None) -> str:
    from gpupricer.calibration.report import fits_by_expiry, parts_of
    from gpupricer.calibration.steps import own_fields

    (quotes, carry, fields), model = parts_of(calibration), calibration.model
    formats = {"forward": "#.6g", "rate": ".2%", "dividend": ".2%", "vol": ".2%", "used": ",", "inside": ","}
    formats |= {"rms_miss": ".3%", "worst_miss": "+.3%"}
    fits = list(fits_by_expiry(calibration))
    columns = [Column("expiry", [fit.expiry for fit in fits])]
    for figure, spec in formats.items():
        cells = ["" if (value := getattr(fit, figure)) is None else format(value, spec) for fit in fits]
        columns.append(Column(figure.replace("_", " "), cells, to_the_right=True))
    today = f" on {fields['valuation_date']}" if "valuation_date" in fields else ""
    inside = f", and the fit is inside {sum(fit.inside or 0 for fit in fits):,} spreads" * quotes.has_spreads
    notes = [f"{len(quotes.live):,} of {len(quotes.rows):,} quotes are used{inside}."]
    notes += [f"Left out: {counts}."] if (counts := quotes.left_out()) else []
    if names := own_fields(name_of(model)):
        notes.append(", ".join(f"{each} = {getattr(model, each):.5g}" for each in names))
    lines = [line for note in notes for line in (textwrap.wrap(note, width) if width else [note])]
    title = f"{name_of(model)} for {harmless(name)}{today}, at a spot of {carry.spot:.8g}"
    return "\n".join([title, "", side_by_side(columns), *lines, ""])
