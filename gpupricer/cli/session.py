"""What every pricing command does around its own work: read trades, choose where to run, write results."""

import gc
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NoReturn

import typer

from gpupricer.backends.selector import Request, backend_name, resolve
from gpupricer.book.reading import ReadOptions, Row, read_fields
from gpupricer.book.valuation import collector_paused, rows_of
from gpupricer.book.vocabulary import FIELDS
from gpupricer.book.writing import check_writable, replacing, to_csv, to_json
from gpupricer.cli import INTERRUPTED, OK, SOME_FAILED, WRONG_CALL
from gpupricer.cli.table import harmless, results_table
from gpupricer.errors import BackendError, InputError
from gpupricer.result import Result

_WRITERS = {"table": results_table, "json": to_json, "csv": to_csv}
_ERRORS_SHOWN = 10


def say(message: str) -> None:
    print(f"gpupricer: {harmless(message)}", file=sys.stderr)


@contextmanager
def plain_errors() -> Iterator[None]:
    try:
        yield
    except (InputError, BackendError) as error:
        say(str(error))
        raise typer.Exit(WRONG_CALL) from None


def read_options(given: dict[str, Any]) -> ReadOptions:
    keep = [name for names in given["keep"] or () for name in names.split(",")]
    return ReadOptions(keep, given["decimal"], given["date_order"], given["encoding"], given["sheet"])


def read_rows(book: str | None, given: dict[str, Any]) -> list[Row]:
    """The book with the flags laid over it or, with no book, the one trade that the flags describe."""
    options, fields = read_options(given), {name: given[name] for name in FIELDS if given[name] is not None}
    if book is not None:
        return rows_of(book, options, fields)
    if not fields:
        raise InputError(
            "there is nothing to price: give a book, or flags such as --type call --strike 100 (see --help)"
        )
    for name in ("keep", "encoding", "sheet"):
        if given[name]:
            raise InputError(f"--{name} applies only to a book: give one, or remove it")
    return [Row({"id": "1"} | read_fields(fields, options))]


def run_session(book: str | None, given: dict[str, Any], work: Callable[..., list[Result]]) -> NoReturn:
    """`work` takes the rows, and `backend`, `progress` and `client` as keywords."""
    with plain_errors():
        Result().confidence_interval(given["confidence"])
        _check_output(given["output"], book)
        with collector_paused():
            rows, status = read_rows(book, given), OK
            gc.freeze()  # The rows last until exit, so no collection need ever look at them.
        request = Request(backend_name(given["backend"]), not given["no_fuse"], given["threads"], given["device"])
        with ExitStack() as stack:
            how: dict[str, Any] = {"progress": sys.stderr.isatty()}
            if given["scheduler"] is None:
                how["backend"] = resolve(request)
            else:
                from gpupricer.backends.cluster import connect

                how |= {"backend": request, "client": stack.enter_context(connect(given["scheduler"], request))}
            try:
                results = work(rows, **how)
            except (KeyboardInterrupt, BackendError) as stop:
                results, interrupted = getattr(stop, "results", []), isinstance(stop, KeyboardInterrupt)
                priced, status = (
                    sum(result.price is not None for result in results),
                    INTERRUPTED if interrupted else WRONG_CALL,
                )
                say(f"interrupted with {priced} of {len(results) or len(rows)} priced" if interrupted else str(stop))
                if not priced:
                    raise typer.Exit(status) from None
            with collector_paused():
                _write(results, given)
    raise typer.Exit(status or _report_failures(results))


def _check_output(output: Path | None, book: str | None) -> None:
    if output is None:
        return
    check_writable(output)
    if output.suffix.lower() in (".xlsx", ".xls"):
        raise InputError(f"the output {str(output)!r} would not be a workbook: name it .csv, which spreadsheets open")
    if book is not None and output.is_file() and Path(book).is_file() and output.samefile(book):
        raise InputError(f"the output {str(output)!r} is the book itself, which would be lost: choose another")


def _write(results: Sequence[Result], given: dict[str, Any]) -> None:
    output = given["output"]
    format = given["format"] or (output.suffix.lower()[1:] if output else "table")
    text = _WRITERS.get(format, results_table)(results, given["confidence"])
    if output:
        with replacing(output) as draft:
            draft.write_bytes(text.encode(errors="backslashreplace"))
        return
    if sys.stdout.isatty():
        text = "\n".join(map(harmless, text.replace("\r\n", "\n").split("\n")))
    # What a program will read is UTF-8 whatever the locale.
    encoding = sys.stdout.encoding if sys.stdout.isatty() else "utf-8"
    sys.stdout.buffer.write(text.encode(encoding, errors="backslashreplace"))
    sys.stdout.buffer.flush()


def _report_failures(results: Sequence[Result]) -> int:
    failed = [result for result in results if result.error]
    if failed and len(results) > 1:
        say(f"{len(failed):,} of {len(results):,} failed{', first' * (len(failed) > _ERRORS_SHOWN)}:")
    for result in failed[:_ERRORS_SHOWN]:
        say(str(result.error))
    return SOME_FAILED if failed else OK
