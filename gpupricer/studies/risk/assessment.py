"""From a book and its market to a risk report."""

from collections.abc import Mapping, Sequence
from typing import Any

from gpupricer.backends import BackendLike
from gpupricer.book.market import MarketTable
from gpupricer.book.reading.options import ReadOptions
from gpupricer.book.rows import Row, names_in
from gpupricer.book.valuation import collector_paused, price_rows, read_market, rows_of, unpriced_by
from gpupricer.errors import BackendError, InputError
from gpupricer.methods.figures import Wanted
from gpupricer.pricing import RunOptions
from gpupricer.progress import Progress, reporting, stage
from gpupricer.result import Result
from gpupricer.studies.plots import Destination, check_destination
from gpupricer.studies.risk.heat_map import plot_ladder
from gpupricer.studies.risk.positions import Positions
from gpupricer.studies.risk.report import Record, RiskReport, listed
from gpupricer.studies.risk.revaluation import Outcome, outcomes_of
from gpupricer.studies.risk.scenarios import Scenario, Scenarios
from gpupricer.studies.risk.tail import CONVENTION, LEVELS, tail_losses, tail_size
from gpupricer.studies.risk.totals import NetRisk

# For the progress bar: a valuation with its Greeks takes about as long as this many scenarios.
_SCENARIOS_PER_VALUATION = 6


def risk(
    book: Any,
    *,
    market: Any = None,
    shocks: Mapping[str, Any] | None = None,
    scenarios: Any = None,
    greeks: bool = True,
    sensitivities: bool = False,
    plot: Destination = None,
    confidence: float = 0.95,
    backend: BackendLike = None,
    progress: Progress = None,
    client: Any = None,
    keep: Sequence[str] = (),
    rename: Mapping[str, str] | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    **overrides: Any,
) -> RiskReport:
    """A book's value, its net Greeks, and its value in each scenario. Trades on one underlying share their paths.

    `shocks` maps spot, vol or rate to a list, and the lists combine as a grid, of which `plot` is a heat map.
    `scenarios` has a row for each, with columns such as ACME.spot, and adds value at risk and expected shortfall.
    A spot's shock is relative, and a vol's or a rate's is added. The rest is as for `price_book`.
    After Ctrl-C or a `BackendError`, the exception's `report` holds what was finished.
    """
    options = ReadOptions(keep, decimal, date_order, encoding, sheet, rename)
    wanted, table = Scenarios(shocks, scenarios, options), read_market(market, options)
    run = RunOptions(backend, Wanted(greeks, sensitivities), progress, client)
    report = assess(rows_of(book, options, overrides, table), table, wanted, plot, confidence, run)
    if plot is not None:
        plot_ladder(report, wanted.ladder, plot)
    return report


def assess(
    rows: Sequence[Row],
    market: MarketTable | None,
    wanted: Scenarios,
    plot: Destination,
    confidence: float,
    run: RunOptions,
) -> RiskReport:
    """The plot is only checked here, so that a caller can save the report before drawing it."""
    Result().confidence_interval(confidence)
    wanted.check({*(market.rows if market else ()), *(name for row in rows for name in names_in(row))}, len(rows))
    check_destination(plot)
    if plot is not None and len(wanted.ladder) not in (1, 2):
        raise InputError("plot is a heat map of a ladder: give shocks to one field or two, such as spot and vol")
    positions, scenarios, results, records = Positions(rows), wanted.all(), list[Result](), list[Record]()
    share = _SCENARIOS_PER_VALUATION / (_SCENARIOS_PER_VALUATION + len(scenarios))
    net: NetRisk | None = None

    def finished(unpriced: str = "") -> RiskReport:
        left = [_record(scenario, Outcome(), 0.0, unpriced) for scenario in scenarios[len(records) :]]
        return _report(
            rows,
            results,
            net or NetRisk(positions.priced, positions.others(results)),
            [*records, *left],
            wanted,
            confidence,
            run,
        )

    try:
        with reporting(run.progress) as report:
            valuing = run._replace(progress=stage(report, 0, share))
            results = price_rows(positions.rows, valuing, positions.price, needs_trades=bool(scenarios))
            with collector_paused():
                net = NetRisk(positions.priced, positions.others(results))
            value = net.value.sum.value
            outcomes = outcomes_of(positions.priced, scenarios, run, stage(report, share, 1 - share))
            for scenario, outcome in zip(scenarios, outcomes, strict=True):
                records.append(_record(scenario, outcome, value, outcome.error))
            report(1.0)
    except (KeyboardInterrupt, BackendError) as stop:
        if results := getattr(stop, "results", results):
            positions.keep_only(results)
            vars(stop).update(results=results, report=finished(unpriced_by(stop)))
        raise
    return finished()


def _record(scenario: Scenario, outcome: Outcome, base: float, error: str | None) -> Record:
    change = outcome.change.value
    figures = {"value": base + change, "change": change, "stderr": outcome.change.stderr, "bias": outcome.bias}
    return Record(
        name=scenario.name,
        shocks={str(target): float(size) for target, size in scenario.shocks.items()},
        **(dict.fromkeys(figures) if error else figures),
        failed=outcome.failed,
        error=error,
        warnings=outcome.warnings,
    )


def _report(
    rows: Sequence[Row],
    results: list[Result],
    net: NetRisk,
    scenarios: list[Record],
    wanted: Scenarios,
    confidence: float,
    run: RunOptions,
) -> RiskReport:
    figures: dict[str, Any] = {"value": net.value.sum.value, "stderr": net.value.sum.stderr, "bias": net.bias}
    freedom = min((result.degrees_of_freedom for result in results if result.degrees_of_freedom), default=None)
    whole = Result(price=figures["value"], stderr=figures["stderr"], degrees_of_freedom=freedom)
    figures |= zip(("ci_low", "ci_high"), whole.confidence_interval(confidence) or (), strict=True)
    warnings = [*wanted.warnings, *_warnings(results, scenarios)]
    if run.wanted.greeks:
        figures |= _with_errors(net.overall)
    if run.wanted.sensitivities:
        totals = {
            name: None if name in net.gaps else net.by_input[name].sum for name in sorted(net.by_input, key=_stem)
        }
        figures["sensitivities"] = {name: total and total.value for name, total in totals.items()}
        figures["sensitivities_stderr"] = {name: total and total.stderr for name, total in totals.items()}
    if history := scenarios[wanted.rungs :]:
        figures |= _tail(history, warnings)
    return RiskReport(
        failed=[str(result.id) for result in results if result.error],
        warnings=warnings,
        underlyings={name: _with_errors(totals) for name, totals in sorted(net.by_underlying.items())},
        scenarios=scenarios,
        trades=results,
        _rows=rows,
        **figures,
    )


def _stem(name: str) -> str:
    """An input's name without its pillar, so that pillars stay in the order of time."""
    return name.rpartition("[")[0] if name.endswith("]") else name


def _with_errors(totals: Mapping[str, Any]) -> Record:
    errors = {f"{name}_stderr": total.sum.stderr for name, total in totals.items()}
    return Record({name: total.sum.value for name, total in totals.items()} | errors)


def _warnings(results: Sequence[Result], scenarios: Sequence[Record]) -> list[str]:
    warnings = []
    if failed := sum(bool(scenario.error) for scenario in scenarios):
        warnings.append(f"{failed:,} of {len(scenarios):,} scenarios have no value: see the error of each")
    if warned := [str(result.id) for result in results if result.warnings]:
        warnings.append(f"these trades have warnings: {listed(warned)}")
    if count := sum(bool(scenario.warnings) for scenario in scenarios):
        warnings.append(f"trades have further warnings in {count:,} of the scenarios")
    return warnings


def _tail(history: Sequence[Record], warnings: list[str]) -> dict[str, Any]:
    if any(scenario.error for scenario in history):
        warnings.append("there is no value at risk, since a scenario that has no value may be among the worst")
        return {}
    losses = {level: tail_losses([scenario.change for scenario in history], level) for level in LEVELS}
    if thin := [level for level in LEVELS if tail_size(len(history), level) < 1]:
        warnings.append(f"{len(history):,} scenarios are too few for a level of {thin[0]:.1%}, which is just the worst")
    worst = sorted(history, key=lambda scenario: scenario.change)[: int(tail_size(len(history), LEVELS[0])) + 1]
    return {
        "value_at_risk": {level: pair[0] for level, pair in losses.items()},
        "expected_shortfall": {level: pair[1] for level, pair in losses.items()},
        "tail_stderr": max(scenario.stderr for scenario in worst),
        "tail_convention": CONVENTION,
    }
