"""What every pricing command does around its own work: read trades, choose where to run, write results."""

import gc
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import NoReturn, TypeAlias

import typer

from gpupricer.backends import Request, backend_name
from gpupricer.book.market import MarketTable
from gpupricer.book.reading.reader import read_fields
from gpupricer.book.rows import Row, Rows
from gpupricer.book.valuation import collector_paused, completed, read_market, rows_on_each
from gpupricer.book.vocabulary import Fields
from gpupricer.cli import OK, SOME_FAILED
from gpupricer.cli.notes import distinct_errors
from gpupricer.cli.options import Options
from gpupricer.cli.output import Output
from gpupricer.cli.signals import finish_before_stopping
from gpupricer.cli.table import harmless
from gpupricer.errors import BackendError, InputError
from gpupricer.methods.figures import Wanted
from gpupricer.pricing import RunOptions
from gpupricer.progress import announcing
from gpupricer.result import Result, Results

Work: TypeAlias = Callable[[Rows, RunOptions], Results]

_ERRORS_SHOWN = 10
_OTHER_SHEETS = ". Any file's name may end in :SHEET"


def say(message: str) -> None:
    print(f"gpupricer: {harmless(message)}", file=sys.stderr)


def read_rows(book: str | None, options: Options) -> Rows:
    return rows_on(read_market(options.market, options.reading), book, options)


def rows_on(market: MarketTable | None, book: str | None, options: Options) -> Rows:
    return rows_on_markets([(market, {})], book, options)[0]


def rows_on_markets(
    markets: Sequence[tuple[MarketTable | None, Fields]], book: str | None, options: Options
) -> list[Rows]:
    """The book with the flags laid over it or, with no book, the one trade that the flags describe."""
    if book is not None:
        return rows_on_each(book, options.reading, options.fields, markets)
    if not options.fields:
        raise InputError(
            "there is nothing to price: give a book, or flags such as --type call --strike 100 (see --help)"
        )
    read = Rows.of([Row({"id": "1"} | read_fields(options.fields, options.reading))])
    rows = [completed(read, overrides, market) for market, overrides in markets]
    for name in ("keep", "rename", "encoding", "sheet"):
        if getattr(options.reading, name) and (name == "sheet" or not options.reading.headings):
            hint = _OTHER_SHEETS if name == "sheet" else ""
            raise InputError(f"--{name} applies only to a book: give one, or remove it{hint}")
    options.reading.check_all_found()
    return rows


@contextmanager
def running(options: Options, wanted: Wanted) -> Iterator[RunOptions]:
    request = Request(backend_name(options.backend), not options.no_fuse, options.threads, options.device)
    with ExitStack() as stack:
        run = RunOptions(request, wanted, progress=sys.stderr.isatty())
        stack.enter_context(announcing(say))
        if options.scheduler is not None:
            from gpupricer.backends.cluster import connect

            run = run._replace(client=stack.enter_context(connect(options.scheduler, request)))
        yield run


def run_session(
    book: str | None,
    options: Options,
    work: Work,
    wanted: Wanted | None = None,
    draw: Callable[[Results], None] | None = None,
) -> NoReturn:
    """`draw` comes once the results are safely written."""
    Result().confidence_interval(options.confidence)
    output = Output.checked(options.output, options.format, options.bias)
    with collector_paused():
        rows = read_rows(book, options)
        gc.freeze()  # The rows last until exit, so no collection need ever look at them.
    output.check_is_none_of(options.reading.files)
    with running(options, wanted or Wanted()) as run:
        stop: BaseException | None = None
        try:
            results = work(rows, run)
            finish_before_stopping()
        except (KeyboardInterrupt, BackendError) as error:
            finish_before_stopping()
            results, stop = Results.of(getattr(error, "results", [])), error
        priced = len(results) - results.column("price").count(None)
        if isinstance(stop, KeyboardInterrupt):
            say(f"interrupted with {priced:,} of {len(results) or len(rows):,} priced")
        if priced or not stop:
            with collector_paused():
                output.write(output.formatted(results, options.confidence, say))
    if stop:
        raise stop
    status = report_failures(results)
    if draw and priced:
        draw(results)
    raise typer.Exit(status)


def report_failures(results: Results) -> int:
    failed = list(filter(None, results.column("error")))
    errors = list(dict.fromkeys(distinct_errors(failed).values()))
    if failed and len(results) > 1:
        say(f"{len(failed):,} of {len(results):,} failed{', first' if len(errors) > _ERRORS_SHOWN else ''}:")
    for error in errors[:_ERRORS_SHOWN]:
        say(error)
    return SOME_FAILED if failed else OK
