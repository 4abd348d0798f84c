"""What `risk` gives back, and its tables."""

import html
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, cast

from gpupricer.book.vocabulary import SIZES
from gpupricer.book.writing.columns import carried_columns
from gpupricer.errors import InputError, listed, shown
from gpupricer.result import Result, Results, numbers_in, with_error
from gpupricer.studies.risk.positions import Holdings
from gpupricer.studies.risk.totals import BY_UNDERLYING, OVERALL

Columns = dict[str, list[Any]]
_ROWS_SHOWN = 40


class Record(dict[str, Any]):
    """A dict whose keys are also attributes, so that a report reads the same in Python as in JSON."""

    def __getattr__(self, name: str) -> Any:
        try:
            return self[name]
        except KeyError:
            raise AttributeError(name) from None


class _MadeWhenRead:
    """A report's `trades`, unless they are given. A long book's totals need no `Result`."""

    def __get__(self, report: "RiskReport | None", kind: type) -> Any:
        if report is None:
            return None
        if vars(report)["trades"] is None:
            vars(report)["trades"] = results_of(report).to_list()
        return vars(report)["trades"]

    def __set__(self, report: "RiskReport", trades: list[Result] | None) -> None:
        vars(report)["trades"] = trades


@dataclass(frozen=True, kw_only=True, repr=False)
class RiskReport:
    """Every figure is for the quantities held. `failed` are the ids of the trades that no total includes.

    `underlyings` has each one's net delta, gamma and vega, and `sensitivities` the net derivative to each market input.
    Each scenario has its `shocks`, `value`, `change`, and that change's `stderr`. Where a trade fails in it, those are
    None and `failed` names the trade. `value_at_risk` and `expected_shortfall` are losses, by their level.
    `cross_gammas` has a row for each underlying. `explain` has the steps from `previous_value` to today's.
    """

    failed: list[str]
    warnings: list[str]
    value: float
    stderr: float
    ci_low: float
    ci_high: float
    bias: float
    underlyings: dict[str, Record]
    rho: float | None = None
    rho_stderr: float | None = None
    theta: float | None = None
    theta_stderr: float | None = None
    sensitivities: dict[str, float | None] | None = None
    sensitivities_stderr: dict[str, float | None] | None = None
    cross_gammas: dict[str, dict[str, float]] | None = None
    cross_gammas_stderr: dict[str, dict[str, float]] | None = None
    previous_value: float | None = None
    cash_paid: float | None = None
    explain: list[Record] | None = None
    value_at_risk: dict[float, float] | None = None
    expected_shortfall: dict[float, float] | None = None
    # No scenario behind those two has a larger standard error.
    tail_stderr: float | None = None
    tail_convention: str | None = None
    # The ids of the trades that those two leave out, since they fail in some scenario.
    tail_left_out: list[str] | None = None
    scenarios: list[Record]
    trades: list[Result] = cast(Any, _MadeWhenRead())  # noqa: RUF009  # It is a descriptor, and holds nothing.
    _results: Results = field(compare=False)
    _holdings: Holdings = field(compare=False)
    # For each surface's underlying and each expiry, the name of its sum among the `sensitivities`.
    _expiries: Mapping[str, Mapping[float, str]] = field(default_factory=dict, compare=False)

    def to_frame(self, table: str = "trades") -> Any:
        """A pandas DataFrame of the "trades", "underlyings", "scenarios", "sensitivities" or "summary".

        The other tables are "vegas", by expiry, "cross_gammas" and "explain".
        That of the trades has a row for each trade and underlying, with failed trades first. What belongs to a whole
        trade is on its first row, so that every column sums.
        """
        import pandas

        if table not in _TABLES:
            raise InputError(f"table = {shown(table)} is not known: give one of {', '.join(_TABLES)}")
        frame = pandas.DataFrame(_TABLES[table](self))
        frame.attrs["failed"] = list(self.failed)
        return frame

    def __repr__(self) -> str:
        failed = f"failed=[{listed([repr(name) for name in self.failed])}], " if self.failed else ""
        counts = (
            f"{len(self._results):,} trades, {len(self.underlyings):,} underlyings, {len(self.scenarios):,} scenarios"
        )
        warnings = "".join(f", warning={warning!r}" for warning in self.warnings)
        return f"RiskReport({failed}value={with_error(self.value, self.stderr or None)}, {counts}{warnings})"

    def _repr_html_(self) -> str:
        tables = tables_of(self, "summary", "underlyings", "vegas", "cross_gammas", "explain", "scenarios")
        return "".join(_html(name, columns) for name, columns in tables.items())


def _html(title: str, columns: Columns) -> str:
    def line(tag: str, cells: Iterable[Any]) -> str:
        texts = ("" if cell is None else f"{cell:,.6g}" if isinstance(cell, float) else str(cell) for cell in cells)
        return f"<tr>{''.join(f'<{tag}>{html.escape(text)}</{tag}>' for text in texts)}</tr>"

    filled = {name: cells for name, cells in columns.items() if any(cell not in (None, "") for cell in cells)}
    rows = list(zip(*filled.values(), strict=True))
    caption = f"{title}, the first {_ROWS_SHOWN} of {len(rows):,}" if len(rows) > _ROWS_SHOWN else title
    lines = [line("th", filled), *(line("td", row) for row in rows[:_ROWS_SHOWN])]
    return f"<table><caption>{caption}</caption>{''.join(lines)}</table>"


def results_of(report: RiskReport) -> Results:
    """Its `trades`, by column."""
    return report._results  # noqa: SLF001  # Users hold a report, and this is no part of its interface.


def figures_of(report: RiskReport) -> dict[str, Any]:
    """All that it has but its scenarios and trades."""
    names = (each.name for each in fields(report) if each.name not in ("scenarios", "trades"))
    return {name: getattr(report, name) for name in names if not name.startswith("_")}


def tables_of(report: RiskReport, *names: str) -> dict[str, Columns]:
    """Those that have any row, among the named ones or else all."""
    tables = {name: _TABLES[name](report) for name in names or _TABLES}
    return {name: columns for name, columns in tables.items() if any(columns.values())}


def _columns(records: Sequence[Mapping[str, Any]], *always: str) -> Columns:
    names = dict.fromkeys([*always, *(name for record in records for name in record)])
    return {name: [record.get(name) for record in records] for name in names}


def _summary(report: RiskReport) -> Columns:
    errors = zip(*map(results_of(report).column, ("id", "error")), strict=True)
    lines = [("failed", None, None, f"{name}: {error}") for name, error in errors if error]
    figures: list[tuple[Any, ...]] = [*lines, *(("warning", None, None, text) for text in report.warnings)]
    figures += [("value", report.value, report.stderr, None), ("bias", report.bias, None, None)]
    figures += [(name, getattr(report, name), getattr(report, f"{name}_stderr"), None) for name in OVERALL]
    figures += [(name, getattr(report, name), None, None) for name in ("previous_value", "cash_paid") if report.explain]
    for name in ("value_at_risk", "expected_shortfall"):
        losses = (getattr(report, name) or {}).items()
        figures += [(f"{name} {level:.1%}", loss, report.tail_stderr, report.tail_convention) for level, loss in losses]
    return _tabled(figures, "figure", "value", "stderr", "note")


def _underlyings(report: RiskReport) -> Columns:
    return _columns([{"underlying": name, **greeks} for name, greeks in report.underlyings.items()], "underlying")


def _sensitivities(report: RiskReport) -> Columns:
    values, errors = report.sensitivities or {}, report.sensitivities_stderr or {}
    return {"input": [*values], "sensitivity": [*values.values()], "stderr": [*errors.values()]}


def vegas_of(report: RiskReport) -> dict[str, dict[float, tuple[float | None, float | None]]]:
    """For each surface and each of its expiries, the vega and its standard error."""
    values, errors, expiries = report.sensitivities or {}, report.sensitivities_stderr or {}, report._expiries  # noqa: SLF001
    return {
        whose: {expiry: (values[name], errors[name]) for expiry, name in sorted(expiries[whose].items())}
        for whose in sorted(expiries)
    }


def _vegas(report: RiskReport) -> Columns:
    rows = ((whose, expiry, *pair) for whose, own in vegas_of(report).items() for expiry, pair in own.items())
    return _tabled(rows, "underlying", "expiry", "vega", "stderr")


def _cross_gammas(report: RiskReport) -> Columns:
    values, errors = report.cross_gammas or {}, report.cross_gammas_stderr or {}
    rows = (
        (first, second, gamma, errors[first][second]) for first in values for second, gamma in values[first].items()
    )
    return _tabled(rows, "underlying", "with", "gamma", "stderr")


def _tabled(rows: Iterable[Sequence[Any]], *names: str) -> Columns:
    return _columns([dict(zip(names, row, strict=True)) for row in rows], *names)


def _scenarios(report: RiskReport) -> Columns:
    def column(name: str) -> list[Any]:
        return [scenario[name] for scenario in report.scenarios]

    shocks = {name: [size or 0.0 for size in sizes] for name, sizes in _columns(column("shocks")).items()}
    figures = {name: column(name) for name in ("value", "change", "stderr", "bias", "error")}
    texts = {name: list(map("; ".join, column(name))) for name in ("failed", "warnings")}
    return {"name": column("name")} | shocks | figures | texts


def _trades(report: RiskReport) -> Columns:
    pairs = sorted(enumerate(report.trades), key=lambda pair: not pair[1].error)
    lines = [(result, line) for at, result in pairs for line in _lines(result, report._holdings, at)]  # noqa: SLF001
    columns = _columns([line for _, line in lines], "id", "underlying", "quantity", "price", "stderr", "value")
    kept = carried_columns([result.extra for result, _ in lines], {*columns, "bias"} - {"underlying", "quantity"})
    columns |= {name: cells for name, cells in kept.items() if name not in (*columns, *SIZES)}
    return columns | {"bias": [result.bias if "price" in line else None for result, line in lines]}


def _lines(result: Result, holdings: Holdings, at: int) -> Iterator[dict[str, Any]]:
    greeks, quantity = {name: numbers_in(value) for name, value in (result.greeks or {}).items()}, holdings.units[at]
    for asset, label in enumerate(holdings.labels(at, len(greeks.get("delta", [None])))):
        line = {"id": result.id, "underlying": label, "quantity": quantity}
        if result.price is not None and not asset:
            line |= {"price": result.price, "stderr": result.stderr, "value": quantity * result.price}
        names = () if not greeks else BY_UNDERLYING if asset else (*BY_UNDERLYING, *OVERALL)
        line |= {name: quantity * greeks[name][asset] + 0.0 for name in names}
        yield line | {"method": result.method, "warnings": "; ".join(result.warnings), "error": result.error}


_TABLES = {
    "summary": _summary,
    "underlyings": _underlyings,
    "sensitivities": _sensitivities,
    "vegas": _vegas,
    "cross_gammas": _cross_gammas,
    "explain": lambda report: _columns(report.explain or [], "name", "change", "stderr", "predicted"),
    "scenarios": _scenarios,
    "trades": _trades,
}
