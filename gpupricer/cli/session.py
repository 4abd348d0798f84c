"""What every pricing command does around its own work: read trades, choose where to run, write results."""

import gc
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any, NoReturn, TypeAlias, TypeVar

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

Done = TypeVar("Done")
Work: TypeAlias = Callable[[Rows, RunOptions], Results]

_ERRORS_SHOWN = 10
_OTHER_SHEETS = ". Any file's name may end in :SHEET"


def say(message: str) -> None:
    print(f"gpupricer: {harmless(message)}", file=sys.stderr)


def read_rows(book: str | None, options: Options) -> Rows:
    return rows_on_markets([(read_market(options.market, options.reading), {})], book, options)[0]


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
def _running(options: Options, wanted: Wanted) -> Iterator[RunOptions]:
    request = Request(backend_name(options.backend), not options.no_fuse, options.threads, options.device)
    with ExitStack() as stack:
        run = RunOptions(request, wanted, progress=sys.stderr.isatty())
        stack.enter_context(announcing(say))
        if options.scheduler is not None:
            from gpupricer.backends.cluster import connect

            run = run._replace(client=stack.enter_context(connect(options.scheduler, request)))
        yield run


def run_and_write(
    work: Callable[[RunOptions], Done],
    write: Callable[[Done], None],
    saved_in: Callable[[Any], Done],
    options: Options,
    wanted: Wanted,
    count: int,
) -> Done:
    """Work on `count` rows. After Ctrl-C or a failed backend, write what was saved in the exception, and raise it."""
    with _running(options, wanted) as run:
        try:
            done = work(run)
            finish_before_stopping()
        except (KeyboardInterrupt, BackendError) as stop:
            finish_before_stopping()
            results = getattr(stop, "results", [])
            priced = sum(result.price is not None for result in results)
            if isinstance(stop, KeyboardInterrupt):
                say(f"interrupted with {priced:,} of {len(results) or count:,} priced")
            if priced:
                write(saved_in(stop))
            raise
        write(done)
    return done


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

    def write(results: Results) -> None:
        with collector_paused():
            output.write(output.formatted(results, options.confidence, say))

    results = run_and_write(
        partial(work, rows), write, lambda stop: Results.of(stop.results), options, wanted or Wanted(), len(rows)
    )
    status = report_failures(results)
    if draw and results.column("price").count(None) < len(results):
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
