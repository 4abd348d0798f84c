"""The risk command's work: check and read everything, assess the book, and write what was finished."""

from pathlib import Path
from typing import NamedTuple, NoReturn

import typer

from gpupricer.book.closes import read_closes
from gpupricer.book.valuation import read_market
from gpupricer.book.writing.carried import as_json
from gpupricer.book.writing.text import to_json
from gpupricer.cli import SOME_FAILED
from gpupricer.cli.options import Options
from gpupricer.cli.output import Format, Output
from gpupricer.cli.risk_table import risk_table
from gpupricer.cli.session import report_failures, rows_on_markets, run_and_write, say
from gpupricer.errors import InputError
from gpupricer.methods.figures import Wanted
from gpupricer.studies.risk.assessment import Assessed, assess
from gpupricer.studies.risk.explain import read_earlier
from gpupricer.studies.risk.heat_map import plot_report
from gpupricer.studies.risk.report import RiskReport, figures_of, results_of, tables_of
from gpupricer.studies.risk.scenarios import Scenarios


class RiskFiles(NamedTuple):
    book: str | None
    scenarios: str | None
    closes: str | None
    since: str | None
    plot: Path | None


def run_risk(files: RiskFiles, options: Options, shocks: dict[str, str], wanted: Wanted, by_trade: bool) -> NoReturn:
    book, source, closes, since, plot = files
    output = Output.checked(options.output, options.format, options.bias)
    if output.format not in (Format.TABLE, Format.JSON, Format.XLSX):
        raise InputError(f"a risk report has several tables, and {output.format} holds one: write .xlsx, .json or .txt")
    scenarios, market = Scenarios(shocks, source, options.reading), read_market(options.market, options.reading)
    past, earlier = read_closes(closes, options.reading), read_earlier(since, market, options.reading)
    rows, *before = rows_on_markets([(market, {}), *earlier], book, options)
    assessed = Assessed(rows, market, scenarios, next(iter(before), None), by_trade)
    output.check_is_none_of(options.reading.files)
    report = run_and_write(
        lambda run: assess(assessed, plot, options.confidence, run._replace(closes=past)),
        lambda report: output.write(_formatted(report, scenarios, output, options.confidence)),
        lambda stop: stop.report,
        options,
        wanted,
        len(rows),
    )
    if plot is not None:
        plot_report(report, scenarios.ladder, plot)
    status, errors = report_failures(results_of(report)), [each.error for each in report.scenarios if each.error]
    if errors:
        say(f"{len(errors):,} of {len(report.scenarios):,} scenarios failed, first for {errors[0]}")
    raise typer.Exit(SOME_FAILED if errors else status)


def _formatted(report: RiskReport, scenarios: Scenarios, output: Output, confidence: float) -> str | bytes:
    if output.format is Format.XLSX:
        from gpupricer.book.writing.xlsx import workbook_of

        return workbook_of(tables_of(report), say)
    if output.format is Format.TABLE:
        return risk_table(report, scenarios, confidence, output.width)
    texts = {name: as_json(value) for name, value in figures_of(report).items()}
    texts["scenarios"] = "[" + ",".join(f"\n{as_json(scenario)}" for scenario in report.scenarios) + "\n]"
    texts["trades"] = to_json(results_of(report), confidence).rstrip()
    return "{\n" + ",\n".join(f'"{name}": {text}' for name, text in texts.items()) + "\n}\n"
