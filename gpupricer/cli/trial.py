"""The jobs of `gpupricer trial`: real sizes, timed cold and warm on each backend, and compared."""

import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

from gpupricer.backends import Backend
from gpupricer.book.valuation import price_book
from gpupricer.parity.comparison import figures_of
from gpupricer.studies.risk.assessment import risk

# Each with its standard error.
Figures = list[tuple[float, float]]

# Backends may differ by this share of a figure, plus so many standard errors. Over millions of paths, rounding moves a
# few across a boundary, and in float32 it may also change how wide a discontinuity's call spread is.
_TOLERANCES = {"float64": (1e-9, 0.01), "float32": (2e-5, 1.0)}

_ONE = {"spot": 100, "vol": 0.25, "rate": 0.04, "dividend": 0.01}
_THREE = _ONE | {"spot": [100, 95, 105], "vol": [0.25, 0.3, 0.2], "correlation": 0.5}
_CALL = {"type": "call", "strike": 100, "maturity": 1}
_BEST_OF = _CALL | _THREE | {"product": "best_of"}
_ASIAN = _CALL | _ONE | {"product": "asian", "fixings": 60}
_BERMUDAN = _CALL | _ONE | {"type": "put", "exercise": "bermudan", "exercise_times": 50}
_NOTE = _THREE | {"product": "autocallable", "maturity": 3, "initial": [100, 95, 105], "call_times": 12}
_NOTE |= {"coupon": 0.02, "coupon_level": 0.7, "memory": True, "protection": 0.6, "knock_in_times": 36}
_BOOK = [_ASIAN | {"underlying": "A", "strike": strike, "quantity": 95 - strike} for strike in range(82, 120, 5)]
_BOOK += [_NOTE | {"underlying": "B|C|D", "coupon": coupon, "quantity": 1000} for coupon in (0.015, 0.025)]


class JobFailedError(Exception):
    pass


def _checked(results: Sequence[Any], backend: Backend) -> None:
    for result in results:
        if result.error or (result.backend, result.fused) != (backend.name, True):
            raise JobFailedError(
                result.error or f"it did not run fused on {backend.name}: {'; '.join(result.warnings)}"
            )


def _priced(trade: dict[str, Any], backend: Backend, **settings: Any) -> Figures:
    _checked(results := price_book([trade], backend=backend, **settings), backend)
    return figures_of(results[0])


def _assessed(backend: Backend, **settings: Any) -> Figures:
    report = risk(_BOOK, shocks={"spot": "-10%:10%:5"}, backend=backend, **settings)
    _checked(report.trades, backend)
    greeks = [(net[name], net[f"{name}_stderr"]) for net in report.underlyings.values() for name in ("delta", "vega")]
    return [(report.value, report.stderr), *greeks, *((each.change, each.stderr) for each in report.scenarios)]


# Each job, and its paths.
JOBS: dict[str, tuple[Callable[..., Figures], int]] = {
    "best-of, 3 assets, 32M paths": (partial(_priced, _BEST_OF), 2**25),
    "Asian, 60 fixings, 8M paths": (partial(_priced, _ASIAN), 2**23),
    "Bermudan, 50 dates, 1M paths": (partial(_priced, _BERMUDAN), 2**20),
    "note with sensitivities, 1M paths": (partial(_priced, _NOTE, sensitivities=True), 2**20),
    "risk of 10 trades in 5 scenarios": (_assessed, 2**17),
}


class Run(NamedTuple):
    cold: float
    warm: float
    figures: Figures
    fault: str | None


def trial_of(job: str, backends: Sequence[Backend]) -> Iterator[tuple[str, list[Run], str | None]]:
    """For each dtype: a run on each backend, and any fault. All are compared with the first backend's in float64."""
    work, paths = JOBS[job]
    reference: Figures = []
    for dtype in _TOLERANCES:
        runs = [_twice(partial(work, backend, paths=paths, dtype=dtype)) for backend in backends]
        reference = reference or runs[0].figures
        faults = (run.fault or _mismatch(run.figures, reference, dtype) for run in runs)
        yield (
            dtype,
            runs,
            next((f"on {each.name}, {fault}" for each, fault in zip(backends, faults, strict=True) if fault), None),
        )


def _twice(work: Callable[[], Figures]) -> Run:
    try:
        started, first = time.perf_counter(), work()
        between, second = time.perf_counter(), work()
    except JobFailedError as error:
        return Run(0.0, 0.0, [], str(error))
    return Run(
        between - started,
        time.perf_counter() - between,
        first,
        None if first == second else "a second run gave other bits",
    )


def _mismatch(found: Figures, reference: Figures, dtype: str) -> str | None:
    share, stderrs = _TOLERANCES[dtype]
    for (value, error), (expected, its_error) in zip(found, reference, strict=True):
        if not abs(value - expected) <= share * abs(expected) + stderrs * max(error, its_error):
            return f"{value:.9g} is not {expected:.9g} +- {its_error:.2g}"
    return None
