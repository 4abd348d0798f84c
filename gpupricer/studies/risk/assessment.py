"""From a book and its market to a risk report."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import compress, pairwise
from typing import Any, NamedTuple

import numpy as np

from gpupricer.backends import BackendLike
from gpupricer.book.closes import read_closes
from gpupricer.book.market import MarketTable
from gpupricer.book.reading.options import ReadOptions
from gpupricer.book.rows import Rows
from gpupricer.book.valuation import collector_paused, price_rows, read_market, rows_on_each, unpriced_by
from gpupricer.errors import BackendError, InputError, listed, shown
from gpupricer.estimate import mostly_noise
from gpupricer.methods.figures import Wanted
from gpupricer.pricing import RunOptions
from gpupricer.progress import Progress, reporting, stage
from gpupricer.result import TABLES, Result, Results
from gpupricer.studies.plots import Destination, check_destination
from gpupricer.studies.risk.explain import explained, read_earlier
from gpupricer.studies.risk.heat_map import plot_report
from gpupricer.studies.risk.positions import Holdings, Positions
from gpupricer.studies.risk.report import Record, RiskReport
from gpupricer.studies.risk.revaluation import Outcome, outcomes_on
from gpupricer.studies.risk.scenarios import Scenario, Scenarios
from gpupricer.studies.risk.tail import tail_figures
from gpupricer.studies.risk.totals import OVERALL, NetRisk, Totals

# For the progress bar: a valuation with its Greeks takes about as long as so many scenarios, and an explain as long
# as so many valuations.
_SCENARIOS_PER_VALUATION, _VALUATIONS_PER_EXPLAIN = 6, 2
# With more underlyings than this, the matrix of cross gammas lists only the pairs that some trade has.
_MOST_IN_FULL = 300


def risk(
    book: Any,
    *,
    market: Any = None,
    closes: Any = None,
    shocks: Mapping[str, Any] | None = None,
    scenarios: Any = None,
    since: Any = None,
    greeks: bool = True,
    sensitivities: bool = False,
    cross_gammas: bool = False,
    by_trade: bool = True,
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
    """A book's value, its net Greeks, and its value in each scenario. Trades on one market share their paths.

    `shocks` maps spot, vol, rate, dividend, correlation or time to a list, and the lists combine as a grid.
    `scenarios` has a row for each, with columns such as ACME.spot, and adds value at risk and expected shortfall.
    A spot's shock is relative, time's is in days, and any other is added.
    `plot` is a heat map of the grid and, with `sensitivities`, of the vegas by expiry.
    `since` is an earlier market, and adds the steps by which the value has changed.
    `by_trade=False` leaves derivatives out of `trades`, which makes sensitivities far quicker.
    The rest is as for `price_book`.
    After Ctrl-C or a `BackendError`, the exception's `report` holds what was finished.
    """
    options = ReadOptions(keep, decimal, date_order, encoding, sheet, rename)
    wanted, table = Scenarios(shocks, scenarios, options), read_market(market, options)
    figures, earlier = Wanted(greeks, sensitivities, cross_gammas), read_earlier(since, table, options)
    run = RunOptions(backend, figures, progress, client, closes=read_closes(closes, options))
    rows, *before = rows_on_each(book, options, overrides, [(table, {}), *earlier])
    report = assess(Assessed(rows, table, wanted, next(iter(before), None), by_trade), plot, confidence, run)
    if plot is not None:
        plot_report(report, wanted.ladder, plot)
    return report


class Assessed(NamedTuple):
    rows: Rows
    market: MarketTable | None
    scenarios: Scenarios
    # The same rows on an earlier market.
    earlier: Rows | None
    by_trade: bool


def assess(book: Assessed, plot: Destination, confidence: float, run: RunOptions) -> RiskReport:
    """The plot is only checked here, so that a caller can save the report before drawing it."""
    rows, market, wanted, earlier, by_trade = book
    Result().confidence_interval(confidence)
    if not isinstance(by_trade, bool):
        raise InputError(f"by_trade = {shown(by_trade)} is not a flag: give True or False")
    positions = Positions(rows, by_trade)
    wanted.check(set(market.rows if market else ()).union(*positions.holdings.underlyings), len(rows))
    check_destination(plot)
    if plot is not None and len(wanted.ladder) not in ((0, 1, 2) if run.wanted.sensitivities else (1, 2)):
        raise InputError(
            "plot is a heat map of a ladder: give shocks to one field or two, such as spot and vol. "
            "With sensitivities and no shocks, it draws the vegas by expiry"
        )
    scenarios, results, records = wanted.all(), Results(0), list[Record]()
    costs = np.array([1, 0 if earlier is None else _VALUATIONS_PER_EXPLAIN, len(scenarios) / _SCENARIOS_PER_VALUATION])
    net: NetRisk | None = None
    more, warnings = dict[str, Any](), list[str]()

    def finished(unpriced: str = "") -> RiskReport:
        left = [_record(scenario, Outcome(), 0.0, unpriced) for scenario in scenarios[len(records) :]]
        if unpriced and earlier is not None and "explain" not in more:
            warnings.append(f"there is no explain, as it was {unpriced}")
        if unpriced and wanted.listed:
            warnings.append("there is no value at risk, since a scenario that has no value may be among the worst")
        with collector_paused():
            totals, shown_results = net or NetRisk(positions, results), results
            if not by_trade:
                shown_results = results.replace(**{name: [None] * len(results) for name in TABLES})
            report = _report(positions.holdings, shown_results, totals, [*records, *left], wanted, confidence, run)
            return replace(report, warnings=[*report.warnings, *warnings], trades=None, **more)  # type: ignore[arg-type]

    try:
        with reporting(run.progress) as report:
            ends = np.cumsum([0, *costs / costs.sum()]).tolist()
            valuing, explaining, shocking = (stage(report, start, end - start) for start, end in pairwise(ends))
            needs_trades = bool(scenarios) or earlier is not None
            results = price_rows(positions.rows, run._replace(progress=valuing), positions.price, needs_trades)
            with collector_paused():
                net = NetRisk(positions, results)
            if earlier is not None:
                figures, notes = explained(positions, earlier, run, explaining)
                more |= figures
                warnings += notes
            value, history = net.overall.values()["value"], []
            for scenario, outcome in zip(
                scenarios, outcomes_on(market, positions, scenarios, run, shocking), strict=True
            ):
                records.append(_record(scenario, outcome, value, outcome.error))
                history += [(scenario, outcome)] * (len(records) > wanted.rungs)
            more |= tail_figures(history, positions.priced, run, warnings) if history else {}
            report(1.0)
    except (KeyboardInterrupt, BackendError) as stop:
        # Only the first valuation's results are the book's own.
        if found := results.to_list() if net else getattr(stop, "results", None) or results.to_list():
            positions.keep_only(results := Results.of(found))
            vars(stop).update(results=found, report=finished(unpriced_by(stop)))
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
    holdings: Holdings,
    results: Results,
    net: NetRisk,
    scenarios: list[Record],
    wanted: Scenarios,
    confidence: float,
    run: RunOptions,
) -> RiskReport:
    values, stderrs = net.overall.values(), net.overall.stderrs()
    figures: dict[str, Any] = {"value": values["value"], "stderr": stderrs["value"], "bias": net.bias}
    freedom = min(filter(None, results.column("degrees_of_freedom")), default=None)
    whole = Result(price=figures["value"], stderr=figures["stderr"], degrees_of_freedom=freedom)
    figures |= zip(("ci_low", "ci_high"), whole.confidence_interval(confidence) or (), strict=True)
    warnings = [*wanted.warnings, *_warnings(results, scenarios)]
    if run.wanted.greeks:
        figures |= {name: values[name] for name in OVERALL} | {f"{name}_stderr": stderrs[name] for name in OVERALL}
    if run.wanted.sensitivities:
        for table, totals in (
            ("sensitivities", net.by_input.values()),
            ("sensitivities_stderr", net.by_input.stderrs()),
        ):
            figures[table] = {name: None if name in net.gaps else totals[name] for name in sorted(totals, key=_stem)}
    if run.wanted.cross_gammas:
        figures |= _cross_gammas(net.by_pair)
    warnings += _of_noise(net)
    return RiskReport(
        failed=_ids_with(results, "error"),
        warnings=warnings,
        underlyings=_underlyings(net.by_underlying),
        scenarios=scenarios,
        _results=results,
        _holdings=holdings,
        _expiries=dict(net.by_expiry),
        **figures,
    )


def _of_noise(net: NetRisk) -> list[str]:
    """A warning that names the net figures whose error bars are wider than themselves."""

    def noisy(totals: Totals) -> list[str]:
        values = totals.values()
        return [name for name, stderr in totals.stderrs().items() if stderr > abs(values[name])]

    names = [f"the net {name}" for name in noisy(net.overall)]
    names += (f"the {name} of {label}" for name, totals in net.by_underlying.items() for label in noisy(totals))
    # Most single quotes are mostly noise, and their sums by expiry speak for them.
    names += (f"the sensitivity to {name}" for name in noisy(net.by_input) if ", " not in name.rpartition("[")[2])
    return [mostly_noise([listed(names)])] if names else []


def _cross_gammas(by_pair: Mapping[str, Totals]) -> dict[str, Any]:
    names = sorted(by_pair)
    zeros = dict.fromkeys(names if len(names) <= _MOST_IN_FULL else (), 0.0)
    return {
        "cross_gammas": {name: zeros | by_pair[name].values() for name in names},
        "cross_gammas_stderr": {name: zeros | by_pair[name].stderrs() for name in names},
    }


def _stem(name: str) -> str:
    """An input's name without its pillar, so that pillars stay in the order of time."""
    return name.rpartition("[")[0] if name.endswith("]") else name


def _underlyings(greeks: Mapping[str, Totals]) -> dict[str, Record]:
    """Each Greek has the same underlyings, in the same order."""
    columns = {name: totals.values() for name, totals in greeks.items()}
    columns |= {f"{name}_stderr": totals.stderrs() for name, totals in greeks.items()}
    rows = dict(zip(columns["delta"], zip(*(column.values() for column in columns.values()), strict=True), strict=True))
    return {label: Record(zip(columns, rows[label], strict=False)) for label in sorted(rows)}


def _ids_with(results: Results, name: str) -> list[str]:
    return list(compress(results.column("id"), results.column(name)))


def _warnings(results: Results, scenarios: Sequence[Record]) -> list[str]:
    warnings = []
    if failed := sum(bool(scenario.error) for scenario in scenarios):
        warnings.append(f"{failed:,} of {len(scenarios):,} scenarios have no value: see the error of each")
    if warned := _ids_with(results, "warnings"):
        warnings.append(f"these trades have warnings: {listed(warned)}")
    if count := sum(bool(scenario.warnings) for scenario in scenarios):
        warnings.append(f"trades have further warnings in {count:,} of the scenarios")
    return warnings
