"""From a book and its market to a risk report."""

from collections.abc import Mapping, Sequence
from itertools import compress
from typing import Any

from gpupricer.backends import BackendLike
from gpupricer.book.market import MarketTable
from gpupricer.book.reading.options import ReadOptions
from gpupricer.book.rows import Rows
from gpupricer.book.valuation import closes_in, collector_paused, price_rows, read_market, rows_of, unpriced_by
from gpupricer.errors import BackendError, InputError
from gpupricer.estimate import mostly_noise
from gpupricer.methods.figures import Wanted
from gpupricer.pricing import RunOptions
from gpupricer.progress import Progress, reporting, stage
from gpupricer.result import Result, Results
from gpupricer.studies.plots import Destination, check_destination
from gpupricer.studies.risk.heat_map import plot_ladder
from gpupricer.studies.risk.positions import Holdings, Positions
from gpupricer.studies.risk.report import Record, RiskReport, listed
from gpupricer.studies.risk.revaluation import Outcome, outcomes_of
from gpupricer.studies.risk.scenarios import Scenario, Scenarios
from gpupricer.studies.risk.tail import CONVENTION, LEVELS, tail_losses, tail_size
from gpupricer.studies.risk.totals import OVERALL, NetRisk, Totals

# For the progress bar: a valuation with its Greeks takes about as long as this many scenarios.
_SCENARIOS_PER_VALUATION = 6


def risk(
    book: Any,
    *,
    market: Any = None,
    closes: Any = None,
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
    run = RunOptions(backend, Wanted(greeks, sensitivities), progress, client, closes=closes_in(closes, options))
    report = assess(rows_of(book, options, overrides, table), table, wanted, plot, confidence, run)
    if plot is not None:
        plot_ladder(report, wanted.ladder, plot)
    return report


def assess(
    rows: Rows,
    market: MarketTable | None,
    wanted: Scenarios,
    plot: Destination,
    confidence: float,
    run: RunOptions,
) -> RiskReport:
    """The plot is only checked here, so that a caller can save the report before drawing it."""
    Result().confidence_interval(confidence)
    positions = Positions(rows)
    wanted.check(set(market.rows if market else ()).union(*positions.holdings.underlyings), len(rows))
    check_destination(plot)
    if plot is not None and len(wanted.ladder) not in (1, 2):
        raise InputError("plot is a heat map of a ladder: give shocks to one field or two, such as spot and vol")
    scenarios, results, records = wanted.all(), Results(0), list[Record]()
    share = _SCENARIOS_PER_VALUATION / (_SCENARIOS_PER_VALUATION + len(scenarios))
    net: NetRisk | None = None

    def finished(unpriced: str = "") -> RiskReport:
        left = [_record(scenario, Outcome(), 0.0, unpriced) for scenario in scenarios[len(records) :]]
        with collector_paused():
            totals = net or NetRisk(positions, results)
            return _report(positions.holdings, results, totals, [*records, *left], wanted, confidence, run)

    try:
        with reporting(run.progress) as report:
            valuing = run._replace(progress=stage(report, 0, share))
            results = price_rows(positions.rows, valuing, positions.price, needs_trades=bool(scenarios))
            with collector_paused():
                net = NetRisk(positions, results)
            value = net.overall.values()["value"]
            outcomes = outcomes_of(positions.priced, scenarios, run, stage(report, share, 1 - share))
            for scenario, outcome in zip(scenarios, outcomes, strict=True):
                records.append(_record(scenario, outcome, value, outcome.error))
            report(1.0)
    except (KeyboardInterrupt, BackendError) as stop:
        if found := getattr(stop, "results", None) or results.to_list():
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
    warnings += _of_noise(net)
    if history := scenarios[wanted.rungs :]:
        figures |= _tail(history, warnings)
    return RiskReport(
        failed=_ids_with(results, "error"),
        warnings=warnings,
        underlyings=_underlyings(net.by_underlying),
        scenarios=scenarios,
        _results=results,
        _holdings=holdings,
        **figures,
    )


def _of_noise(net: NetRisk) -> list[str]:
    """A warning that names the net figures whose error bars are wider than themselves."""

    def noisy(totals: Totals) -> list[str]:
        values = totals.values()
        return [name for name, stderr in totals.stderrs().items() if stderr > abs(values[name])]

    names = [f"the net {name}" for name in noisy(net.overall)]
    names += (f"the {name} of {label}" for name, totals in net.by_underlying.items() for label in noisy(totals))
    names += (f"the sensitivity to {name}" for name in noisy(net.by_input))
    return [mostly_noise([listed(names)])] if names else []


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
