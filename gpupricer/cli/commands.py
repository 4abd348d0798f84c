"""The commands."""

import sys
from collections.abc import Sequence
from typing import Annotated, Any

import numpy as np
import typer
from typer.core import TyperCommand, TyperGroup

from gpupricer._version import __version__
from gpupricer.book.closes import read_closes
from gpupricer.book.own_products import known_by_name
from gpupricer.book.reading.cells import read_value
from gpupricer.book.reading.options import ReadOptions
from gpupricer.book.rows import Row, Rows
from gpupricer.book.shocks import read_ladder
from gpupricer.book.valuation import price_rows, trade_of, warnings_of
from gpupricer.book.vocabulary import FIELDS, field_name
from gpupricer.cli import WRONG_CALL
from gpupricer.cli.calibration import calibrate, with_market_options
from gpupricer.cli.loading import products_to_load
from gpupricer.cli.options import (
    Book,
    CashFlows,
    ClosesFile,
    Command,
    CrossGammas,
    Device,
    Greeks,
    Options,
    Plot,
    Sensitivities,
    Shocks,
    Threads,
    option,
    shocks_in,
    spelt_out,
    with_trade_options,
)
from gpupricer.cli.session import read_rows, run_session, say
from gpupricer.errors import BackendError, InputError, shown
from gpupricer.field_types import Form, WithUnit
from gpupricer.methods.figures import Wanted
from gpupricer.pricers import applicable_methods, refusal
from gpupricer.pricing import RunOptions
from gpupricer.result import Results
from gpupricer.settings import METHODS
from gpupricer.studies import comparison, sweeps
from gpupricer.studies.plots import check_flows_plot, plot_cash_flows


def price(
    options: Options,
    book: Book = None,
    greeks: Greeks = False,
    sensitivities: Sensitivities = False,
    cross_gammas: CrossGammas = False,
    cash_flows: CashFlows = False,
    plot: Plot = None,
    closes: ClosesFile = None,
) -> None:
    """Price a book, or the one trade that the flags describe. With a book, flags override every row."""
    past = read_closes(closes, options.reading)

    def work(rows: Rows, run: RunOptions) -> Results:
        if plot is not None:
            check_flows_plot(plot, cash_flows, len(rows))
        return price_rows(rows, run._replace(cash_flows=cash_flows, closes=past))

    draw = None if plot is None else lambda results: plot_cash_flows(results.to_list(), plot)
    run_session(book, options, work, Wanted(greeks, sensitivities, cross_gammas), draw)


def risk(
    options: Options,
    book: Book = None,
    shock: Shocks = None,
    scenarios: Annotated[
        str | None, option("A row for each scenario, with columns such as ACME.spot.", metavar="FILE")
    ] = None,
    plot: Plot = None,
    greeks: Annotated[bool, typer.Option(help="Whether to find the net Greeks.")] = True,
    sensitivities: Sensitivities = False,
    closes: ClosesFile = None,
    cross_gammas: CrossGammas = False,
    since: Annotated[str | None, option("An earlier market, from which to explain the change.", metavar="FILE")] = None,
    net: Annotated[
        bool, typer.Option("--net", help="Leave derivatives out of the trades, which makes sensitivities far quicker.")
    ] = False,
) -> None:
    """Value a book on one market, with its net Greeks, and its change under shocks and scenarios."""
    from gpupricer.cli.risk_session import RiskFiles, run_risk

    wanted = Wanted(greeks, sensitivities, cross_gammas)
    run_risk(RiskFiles(book, scenarios, closes, since, plot), options, shocks_in(shock), wanted, by_trade=not net)


def compare(
    options: Options,
    book: Book = None,
    greeks: Greeks = False,
    sensitivities: Sensitivities = False,
    cross_gammas: CrossGammas = False,
) -> None:
    """Price by every method that applies, with price, error and time side by side."""

    def work(rows: Rows, run: RunOptions) -> Results:
        if options.fields.get("method"):
            raise InputError("--method does not apply, since compare runs every method: remove it")
        return price_rows(Rows.of([each for row in rows for each in _by_every_method(row)]), run)

    run_session(book, options, work, Wanted(greeks, sensitivities, cross_gammas))


def _by_every_method(row: Row) -> list[Row]:
    """A method takes those of the row's settings that it has, if it can. One that no method can take fails."""
    settings = {
        name: value for name, value in row.fields.items() if name in FIELDS and FIELDS[name].section == "Method"
    }
    terms = {name: value for name, value in row.fields.items() if name not in settings}
    settings.pop("method", None)
    try:
        live = comparison.unsettled(trade_of(row._replace(fields=terms)))
    except InputError:
        return [row._replace(fields=terms)]
    rows, used = [], set[str]()
    for name in applicable_methods(live) if live else ["auto"]:
        own = {key: value for key, value in settings.items() if live and key in METHODS[name].model_fields}
        base = terms | {"method": name}
        alone = {key: row._replace(fields=base | {key: value}) for key, value in own.items()}
        dropped = [key for key in own if name != "mc" and _is_refused(alone[key], live)]
        taken = {key: value for key, value in own.items() if key not in dropped}
        used |= taken.keys()
        without = [f"ran without {', '.join(dropped)}"] if dropped else []
        rows.append(row._replace(fields=base | taken, warnings=[*row.warnings, *without]))
    unused = {name: value for name, value in settings.items() if name not in used}
    return [*rows, row._replace(fields=terms | unused | {"method": "auto"})] if unused and live else rows


def _is_refused(row: Row, live: Any) -> bool:
    try:
        trade = trade_of(row)
    except InputError:
        return True
    return refusal(trade._replace(product=live.product)) is not None


_Vary = Annotated[
    list[str] | None,
    typer.Option(
        metavar="FIELD=VALUES",
        help="Once or twice: spot=80:120:21 (first, last, count) or vol=0.1,0.2,0.4. FIELD may be spot[0] or assets.",
    ),
]


def sweep(
    options: Options,
    book: Book = None,
    vary: _Vary = None,
    shock: Shocks = None,
    plot: Plot = None,
    greeks: Greeks = False,
    sensitivities: Sensitivities = False,
    cross_gammas: CrossGammas = False,
) -> None:
    """Price over a range of one field or two, on common random numbers. Each trade of a book is a curve."""

    def work(rows: Rows, run: RunOptions) -> Results:
        values = dict(_varied(text, options.reading) for text in vary or ())
        if len(values) < len(vary or ()):
            raise InputError("--vary names a field twice: give all its values at once")
        sweeps.check_market_stays(values, options.market)
        return sweeps.sweep_rows(
            rows, values, read_ladder(shocks_in(shock), options.reading.dialect), plot, options.confidence, run
        )

    run_session(book, options, work, Wanted(greeks, sensitivities, cross_gammas))


def _varied(text: str, reading: ReadOptions) -> tuple[str, Any]:
    heading, _, values = text.partition("=")
    name, ends = field_name(heading), values.split(":")
    if not values:
        raise InputError(f"--vary {shown(text)} has no values: write spot=80:120:21 or vol=0.1,0.2")
    if name == "spot" and "%" in values:
        return name, values
    if len(ends) != 3 or "|" in values:
        # Commas part the values. Where there are none bars may, unless they part the pillars of a curve.
        return name, values.split("," if "," in values or ":" in values else "|")
    first, last = (read_value(sweeps.base_field(name), end, reading.dialect) for end in ends[:2])
    if not (ends[2].strip().isdecimal() and len(ends[2]) < 9 and 2 <= int(ends[2]) <= sweeps.MAX_POINTS):
        raise InputError(f"--vary {shown(text)} must end in a count of points, from 2 to {sweeps.MAX_POINTS:,}")
    if not all(isinstance(end, float | int) for end in (first, last)):
        return name, [values]
    kind = WithUnit if isinstance(first, WithUnit) and isinstance(last, WithUnit) else float
    points = [kind(f"{value:.14g}") for value in np.linspace(first, last, int(ends[2]))]
    if FIELDS[sweeps.base_field(name)].form in (Form.COUNT, Form.SCHEDULE) and any(point % 1 for point in points):
        raise InputError(f"--vary {shown(text)} falls between whole counts: list them, as in {name}=1,2,4")
    return name, points


def converge(options: Options, book: Book = None, plot: Plot = None) -> None:
    """Show one trade's estimate and interval against paths, for each kind of variance reduction."""

    def work(rows: Rows, run: RunOptions) -> Results:
        if len(rows) != 1:
            raise InputError(f"converge takes one trade, and the book has {len(rows)}: give a book of one, or flags")
        trade = trade_of(rows[0])
        for warning in warnings_of(rows[0]):
            say(warning)
        return Results.of(comparison.convergence(trade, plot, options.confidence, run))

    run_session(book, options, work)


def doctor() -> None:
    """Say what this machine can run, what the backend auto picks and why, and how to mend it."""
    from gpupricer.cli.diagnostics import print_diagnosis

    print_diagnosis()


def parity(
    options: Options,
    book: Book = None,
    backend: Annotated[str | None, option("cupy, to fail where no GPU works.", metavar="NAME")] = None,
    threads: Threads = None,
    device: Device = None,
    greeks: Greeks = False,
    sensitivities: Sensitivities = False,
    cross_gammas: CrossGammas = False,
) -> None:
    """Price a built-in set, or your trades, on every backend at hand. Exits with 1 on a mismatch."""
    from gpupricer.cli.diagnostics import print_parity

    rows = read_rows(book, options) if book or options != Options({}, ReadOptions()) else None
    raise typer.Exit(print_parity(rows, backend, threads, device, Wanted(greeks, sensitivities, cross_gammas)))


def trial(
    backend: Annotated[
        str | None, option("cupy, to fail where no GPU works, or numpy to try none.", metavar="NAME")
    ] = None,
) -> None:
    """Time a few real jobs on the GPU and the CPU, check that they agree, and print a report to paste."""
    from gpupricer.cli.diagnostics import print_trial

    raise typer.Exit(print_trial(backend))


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"gpupricer {__version__}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Price options on a GPU or a CPU."""


def _with_bare_switches(kind: Any) -> Any:
    """A kind of command whose help shows no type beside a switch, which takes no value."""

    def get_params(self: Any, context: Any) -> list[Any]:
        parameters: list[Any] = kind.get_params(self, context)
        for parameter in parameters:
            if getattr(parameter, "is_flag", False):
                parameter.metavar = ""
        return parameters

    return type(kind.__name__, (kind,), {"get_params": get_params})


def run(arguments: Sequence[str]) -> None:
    try:
        with known_by_name(products_to_load(arguments)):
            _app(arguments)(spelt_out(arguments), prog_name="gpupricer")
    except (InputError, BackendError) as error:
        say(str(error))
        sys.exit(WRONG_CALL)


def _app(arguments: Sequence[str]) -> typer.Typer:
    app = typer.Typer(
        rich_markup_mode="rich",
        cls=_with_bare_switches(TyperGroup),
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
    )
    app.callback()(_root)
    listed = (price, risk, calibrate, compare, sweep, converge, doctor, parity, trial)
    commands = {command.__name__: command for command in listed}
    # Building a command's many options takes time, so only the one that was asked for is built.
    for name in {*arguments[:1]} & commands.keys() or commands:
        command: Command = commands[name]
        if command is calibrate:
            command = with_market_options(command)
        elif command not in (doctor, trial):
            command = with_trade_options(command, running=command is not parity)
        app.command(cls=_with_bare_switches(TyperCommand))(command)
    return app
