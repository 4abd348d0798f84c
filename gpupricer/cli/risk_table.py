"""A risk report for a terminal. What is left out of the totals comes first."""

import math
import textwrap
from collections.abc import Iterable, Iterator, Sequence
from itertools import starmap

from gpupricer.cli.notes import distinct_errors
from gpupricer.cli.table import Column, harmless, panels, shortened, side_by_side
from gpupricer.errors import listed
from gpupricer.result import to_error_digits
from gpupricer.studies.risk.heat_map import shock_text
from gpupricer.studies.risk.report import Record, RiskReport, results_of, vegas_of
from gpupricer.studies.risk.scenarios import Scenarios
from gpupricer.studies.risk.totals import BY_UNDERLYING, OVERALL

# The most lines of one kind of note or of a file's scenarios, and of quotes. The other formats have them all.
_MOST_LINES, _MOST_QUOTES = 10, 60
_LONGEST_NAME, _LONGEST_NOTE = 40, 1_000
_DIGITS = 6
# An error below this share of its figure changes none of the digits that are shown.
_UNSEEN = 1e-7


def risk_table(report: RiskReport, scenarios: Scenarios, confidence: float, width: int | None) -> str:
    def wrapped(texts: Iterable[str]) -> str:
        notes = (harmless(shortened(text, _LONGEST_NOTE)) for text in texts)
        lines = (textwrap.fill(note, width, subsequent_indent="  ") if width else note for note in notes)
        return "".join(f"{line}\n" for line in lines)

    room, rungs, history = width or math.inf, report.scenarios[: scenarios.rungs], report.scenarios[scenarios.rungs :]
    parts = [wrapped(_failures(report)), _totals(report, confidence)]
    if underlyings := report.underlyings.values():
        greeks = [
            _figures(name, ((each[name], each[f"{name}_stderr"]) for each in underlyings)) for name in BY_UNDERLYING
        ]
        parts.append(_fitted([_names("underlying", report.underlyings)], greeks, room))
    if report.sensitivities and report.sensitivities_stderr:
        parts += _sensitivities(report, room)
    if (gammas := report.cross_gammas) and (errors := report.cross_gammas_stderr):
        columns = [
            _figures(name, ((gammas[row].get(name, 0.0), errors[row].get(name)) for row in gammas)) for name in gammas
        ]
        parts.append(_fitted([_names("cross gamma", gammas)], columns, room))
    if report.explain:
        parts.append(_explain(report))
    if rungs:
        parts.append(_ladder(rungs, scenarios, room))
    if history:
        worst = sorted(history, key=lambda each: -math.inf if each.error else each.change)[:_MOST_LINES]
        parts.append(
            side_by_side([_names(f"worst of {len(history):,}", (each.name for each in worst)), _changes(worst)])
        )
    if report.value_at_risk and report.expected_shortfall:
        tails = {"value at risk": report.value_at_risk, "expected shortfall": report.expected_shortfall}
        losses = [
            _figures(name, ((loss, report.tail_stderr) for loss in each.values())) for name, each in tails.items()
        ]
        levels = Column("level", [f"{100 * level:g}%" for level in report.value_at_risk])
        parts.append(_fitted([levels], losses, room) + wrapped([str(report.tail_convention)]))
    return "\n".join(filter(None, [*parts, wrapped(_warnings(report))]))


def _sensitivities(report: RiskReport, room: float) -> Iterator[str]:
    """Many surfaces' quotes would fill pages, so they are then left to the other formats."""
    values, errors, vegas = report.sensitivities or {}, report.sensitivities_stderr or {}, vegas_of(report)
    of_surfaces = tuple(f"{whose}.vol[" for whose in vegas)
    is_short = sum(name.startswith(of_surfaces) for name in values) <= _MOST_QUOTES
    names = [name for name in values if is_short or not name.startswith(of_surfaces)]
    yield side_by_side(
        [_names("input", names), _figures("sensitivity", ((values[name], errors[name]) for name in names))]
    )
    if vegas:
        expiries = sorted(set().union(*vegas.values()))
        columns = [_figures(whose, (own.get(each, (0.0, None)) for each in expiries)) for whose, own in vegas.items()]
        note = "" if is_short else "The JSON and xlsx reports have the vega to each quote.\n"
        yield _fitted([Column("vega by expiry", [f"{each:g}" for each in expiries])], columns, room) + note


def _explain(report: RiskReport) -> str:
    steps, blank = report.explain or [], [""]
    names = ["previous value", *(step.name for step in steps), "less cash paid", "value"]
    amounts = [(step.change, step.stderr) for step in steps]
    amounts += [(-(report.cash_paid or 0.0), None), (report.value, report.stderr)]
    forecasts = ["" if step.predicted is None else _number(step.predicted, step.stderr) for step in steps]
    predicted = Column("predicted", blank + forecasts + 2 * blank, to_the_right=True)
    changes = [_number(report.previous_value or 0.0, report.stderr), *starmap(_figure, amounts)]
    return side_by_side([Column("explain", names), Column("change", changes, to_the_right=True), predicted])


def _failures(report: RiskReport) -> Iterator[str]:
    if report.failed:
        yield f"FAILED, and left out of every total: {listed(report.failed)}"
        yield from list(dict.fromkeys(distinct_errors(results_of(report).column("error")).values()))[:_MOST_LINES]
    if errors := [each.error for each in report.scenarios if each.error]:
        yield f"FAILED: {len(errors):,} of {len(report.scenarios):,} scenarios, which have no value"
        yield from list(dict.fromkeys(errors))[:_MOST_LINES]


def _warnings(report: RiskReport) -> Iterator[str]:
    yield from (f"warning: {text}" for text in report.warnings)
    ids: dict[str, list[str]] = {}
    for name, warnings in zip(*map(results_of(report).column, ("id", "warnings")), strict=True):
        for text in warnings:
            ids.setdefault(text, []).append(name)
    texts = [f"{listed(own)}: {text}" for text, own in ids.items()]
    texts += dict.fromkeys(f"in a scenario, {text}" for each in report.scenarios for text in each.warnings)
    yield from texts[:_MOST_LINES]
    if texts[_MOST_LINES:]:
        yield f"and {len(texts) - _MOST_LINES:,} more, which the JSON and xlsx reports list"


def _number(value: float, stderr: float | None) -> str:
    """With thousands marked, and with the digits that its error supports."""
    is_exact = not stderr or stderr < _UNSEEN * abs(value)
    text = (
        f"{value:.2f}"
        if is_exact and abs(value) >= 1e4
        else to_error_digits(value, None if is_exact else stderr, _DIGITS)
    )
    return text if "e" in text else f"{float(text) + 0.0:,.{len(text.partition('.')[2])}f}"


def _figure(value: float | None, stderr: float | None) -> str:
    if value is None:
        return "none"
    return _number(value, stderr) + (
        f" +- {_number(stderr, stderr)}" if stderr and stderr >= _UNSEEN * abs(value) else ""
    )


def _figures(heading: str, pairs: Iterable[tuple[float | None, float | None]]) -> Column:
    return Column(heading, [_figure(*pair) for pair in pairs], to_the_right=True)


def _names(heading: str, names: Iterable[str]) -> Column:
    return Column(heading, [shortened(name, _LONGEST_NAME) for name in names])


def _changes(scenarios: Sequence[Record], heading: str = "change") -> Column:
    cells = ["failed" if each.error else _figure(each.change, each.stderr) for each in scenarios]
    return Column(heading, cells, to_the_right=True)


def _fitted(labels: list[Column], columns: Sequence[Column], room: float) -> str:
    return "\n".join(side_by_side([*labels, *table]) for table in panels(labels, [columns], room))


def _totals(report: RiskReport, confidence: float) -> str:
    lines = {"value": _figure(report.value, report.stderr)}
    if report.stderr:
        ends = (_number(end, report.stderr) for end in (report.ci_low, report.ci_high))
        lines[f"{100 * confidence:g}% interval"] = " to ".join(ends)
    if report.bias > report.stderr:
        lines["bias, at most about"] = f"{float(f'{report.bias:.1g}'):,g}"
    if report.rho is not None:
        lines |= {name: _figure(getattr(report, name), getattr(report, f"{name}_stderr")) for name in OVERALL}
    count = len(results_of(report)) - len(report.failed)
    return side_by_side(
        [Column(f"{count:,} trade{'s' * (count != 1)}", [*lines]), Column("total", [*lines.values()], True)]
    )


def _ladder(rungs: Sequence[Record], scenarios: Scenarios, room: float) -> str:
    """The last of several fields goes across."""
    (*down, last), title = map(str, scenarios.ladder), "The change in value\n"
    across = [*scenarios.ladder.values()][-1] if down else [0.0]
    labels = [
        _names(name, (shock_text(name, each.shocks[name]) for each in rungs[:: len(across)])) for name in down or [last]
    ]
    headings = [f"{shortened(last, _LONGEST_NAME)} {shock_text(last, size)}" if down else "change" for size in across]
    changes = [_changes(rungs[place :: len(across)], heading) for place, heading in enumerate(headings)]
    return title + _fitted(labels, changes, room)
