"""What pricing gives back: a `Result` for one trade, and a table of columns for a book."""

import html
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from operator import attrgetter
from statistics import NormalDist
from typing import Any, TypeAlias

from gpupricer.errors import InputError
from gpupricer.estimate import Estimate

Greeks: TypeAlias = Mapping[str, float | list[float]]
# The names of the levels of a DataFrame's index, and one row's label in it.
FrameLabel: TypeAlias = tuple[tuple[Any, ...], Any]
GREEK_NAMES = ("delta", "gamma", "vega", "rho", "theta")
# The attributes that hold derivatives.
TABLES = tuple(name + end for name in ("greeks", "sensitivities", "cross_gammas") for end in ("", "_stderr"))


@dataclass(frozen=True, kw_only=True, repr=False)
class Result:
    """A price and how it was reached or, from `price_book`, the reason there is none.

    `ci_low` and `ci_high` are the 95% interval. Sampling fields are None where nothing was sampled.
    `bias` is the estimated size of the error that more paths would not remove: that of time steps and an exercise rule.
    `cash_flows` has a row for each payment date, with its expected `amount`, undiscounted, and `end_probability`.
    `details` holds what is particular to the method, and `extra` the columns carried from a book.
    """

    id: str | None = None
    price: float | None = None
    stderr: float | None = None
    bias: float | None = None
    method: str | None = None
    backend: str | None = None
    fused: bool = False
    paths: int | None = None
    seed: int | None = None
    seconds: float = 0.0
    degrees_of_freedom: int | None = None
    variance_reduction: float | None = None
    upper_bound: float | None = None
    upper_stderr: float | None = None
    implied_vol: float | None = None
    greeks: Greeks | None = None
    greeks_stderr: Greeks | None = None
    sensitivities: Mapping[str, Any] | None = None
    sensitivities_stderr: Mapping[str, Any] | None = None
    cross_gammas: list[list[float]] | None = None
    cross_gammas_stderr: list[list[float]] | None = None
    solved: float | None = None
    solved_stderr: float | None = None
    cash_flows: list[dict[str, Any]] | None = None
    expected_life: float | None = None
    expected_life_stderr: float | None = None
    warnings: list[str] = field(default_factory=list)
    error: str | None = None
    details: Any = field(default=None, compare=False)
    extra: Mapping[str, Any] = field(default_factory=dict)
    # Each result holds its own, so that `to_frame` is right for results that were filtered or reordered.
    frame_label: FrameLabel | None = field(default=None, compare=False)
    # See `with_estimates`.
    _noise: Mapping[object, Estimate] | None = field(default=None, compare=False)

    def confidence_interval(self, confidence: float = 0.95) -> tuple[float, float] | None:
        """The interval that sampling error alone allows, or None where nothing was sampled."""
        if not 0 < confidence < 1:
            raise InputError(f"confidence = {confidence!r} is not between 0 and 1: give 0.95 for 95%")
        if self.price is None or self.stderr is None:
            return None
        half_width = self.stderr * _quantile((1 + confidence) / 2, self.degrees_of_freedom)
        return self.price - half_width, self.price + half_width

    @property
    def ci_low(self) -> float | None:
        interval = self.confidence_interval()
        return None if interval is None else interval[0]

    @property
    def ci_high(self) -> float | None:
        interval = self.confidence_interval()
        return None if interval is None else interval[1]

    def _summary(self) -> list[tuple[str, str]]:
        rows = [] if self.id is None else [("id", repr(self.id))]
        if self.price is None:
            return [*rows, ("error", repr(self.error))]
        rows.append(("price", with_error(self.price, self.stderr)))
        if self.bias:
            rows.append(("bias", f"{self.bias:.2g}"))
        if self.upper_bound is not None:
            rows.append(("upper_bound", with_error(self.upper_bound, self.upper_stderr)))
        if self.implied_vol is not None:
            rows.append(("implied_vol", with_error(self.implied_vol, None)))
        for name in ("solved", "expected_life"):
            if getattr(self, name) is not None:
                rows.append((name, with_error(getattr(self, name), getattr(self, f"{name}_stderr"))))
        for name, value in (self.greeks or {}).items():
            rows.append((name, with_error(value, (self.greeks_stderr or {}).get(name))))
        for name, value in (self.sensitivities or {}).items():
            rows.append((f"d_{name}", with_error(value, (self.sensitivities_stderr or {}).get(name))))
        if self.cross_gammas:
            rows.append(("cross_gammas", with_error(self.cross_gammas, self.cross_gammas_stderr)))
        rows += [("method", str(self.method)), ("backend", f"{self.backend}{' (fused)' if self.fused else ''}")]
        if self.paths is not None:
            rows.append(("paths", f"{self.paths:_}"))
        return rows + [("warning", repr(warning)) for warning in self.warnings]

    def __repr__(self) -> str:
        return f"Result({', '.join(f'{name}={text}' for name, text in self._summary())})"

    def _repr_html_(self) -> str:
        cell = '<tr><th>{}</th><td style="text-align:left">{}</td></tr>'
        return f"<table>{''.join(cell.format(name, html.escape(text)) for name, text in self._summary())}</table>"


# Each attribute's default, in a form that many rows may share.
_DEFAULTS = vars(Result()) | {"warnings": ()}


class Results:
    """Many results, with a column for each attribute that any of them sets. Columns are shared, and never changed."""

    def __init__(self, count: int, **columns: list[Any]) -> None:
        self._count, self.columns = count, columns

    @classmethod
    def of(cls, results: Sequence[Result]) -> "Results":
        columns = {name: list(map(attrgetter(name), results)) for name in _DEFAULTS}
        is_set = {name: any(cell is not _DEFAULTS[name] for cell in cells) for name, cells in columns.items()}
        return cls(len(results), **{name: cells for name, cells in columns.items() if is_set[name]})

    @classmethod
    def gathered(cls, count: int, parts: Iterable[tuple[Sequence[int], "Results"]]) -> "Results":
        """From parts that each come with their positions in the whole."""
        whole = cls(count)
        for positions, part in parts:
            for name, cells in part.columns.items():
                column = whole.columns[name] = whole.column(name)
                for at, cell in zip(positions, cells, strict=True):
                    column[at] = cell
        return whole

    def __len__(self) -> int:
        return self._count

    def column(self, name: str) -> list[Any]:
        return self.columns.get(name) or [_DEFAULTS[name]] * self._count

    def replace(self, **columns: list[Any]) -> "Results":
        return Results(self._count, **self.columns | columns)

    def to_list(self) -> list[Result]:
        """Each has a list of warnings and a dict of carried cells that are its own."""
        own = {"warnings": map(list, self.column("warnings")), "extra": map(dict, self.column("extra"))}
        columns, results = {**self.columns, **own}, []
        for cells in zip(*columns.values(), strict=True):
            attributes = _DEFAULTS.copy()
            attributes.update(zip(columns, cells))  # noqa: B905  # The keyword would cost a tenth of the time.
            results.append(_holding(attributes))
        return results


def _holding(attributes: dict[str, Any]) -> Result:
    """At a tenth of the constructor's cost, which counts in a book of a million rows."""
    result = object.__new__(Result)
    object.__setattr__(result, "__dict__", attributes)
    return result


def amended(result: Result, **changes: Any) -> Result:
    """As `dataclasses.replace`, but quick."""
    return _holding(result.__dict__ | changes)


def with_estimates(result: Result, estimates: Mapping[object, Estimate] | None) -> Result:
    """For a trade on shared paths: that of its price, under None, and of each figure."""
    return amended(result, _noise=estimates)


def estimate_of(result: Result, figure: object, value: float | None, stderr: float | None) -> Estimate:
    """`value` and `stderr` are what the result shows for the figure."""
    kept = result._noise  # noqa: SLF001  # `Result` is public, and this is no part of its interface.
    sampled = kept.get(figure) if kept else None
    return replace(sampled, value=value or 0.0) if sampled else Estimate(value or 0.0, other_error=stderr or 0.0)


def price_of(result: Result) -> Estimate:
    return estimate_of(result, None, result.price, result.stderr)


def numbers_in(table: Any) -> list[Any]:
    """Those of a table or of one of its entries, in order, with None for a gap."""
    if not isinstance(table, list | Mapping):
        return [table]
    if isinstance(table, list) and list not in map(type, table):
        return table
    return [number for part in (table if isinstance(table, list) else table.values()) for number in numbers_in(part)]


def _quantile(probability: float, degrees_of_freedom: int | None) -> float:
    if degrees_of_freedom is None:
        return NormalDist().inv_cdf(probability)
    from scipy.special import stdtrit

    return float(stdtrit(degrees_of_freedom, probability))


def to_error_digits(value: float, stderr: float | None, digits: int = 9) -> str:
    """A value rounded at the second digit of its standard error or, if it has none, to so many digits."""
    if not stderr or stderr < 1e-12 * abs(value):
        return f"{value:.{digits}g}"
    decimals = 1 - math.floor(math.log10(stderr))
    return f"{value:.{max(decimals, 0)}f}" if decimals <= 14 else f"{value:.2g}"


def with_error(value: Any, stderr: Any, digits: int = 9) -> str:
    if value is None:
        return "None"
    if isinstance(value, list):
        each = zip(value, stderr or [None] * len(value), strict=True)
        return f"[{', '.join(with_error(part, error, digits) for part, error in each)}]"
    text = to_error_digits(value, stderr, digits)
    return text if stderr is None else f"{text} +- {to_error_digits(stderr, stderr)}"
