"""The same trades on every backend at hand, eager and fused, in both dtypes."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import repeat
from typing import NamedTuple

from gpupricer.backends import Backend, get_backend
from gpupricer.backends.backend import taking_all
from gpupricer.methods.base import Trade
from gpupricer.methods.columns import ErrorEstimate
from gpupricer.methods.figures import Wanted
from gpupricer.pricers import pricer_for
from gpupricer.pricing import RunOptions, prepare, price_all
from gpupricer.products import is_early
from gpupricer.result import TABLES, Result, numbers_in
from gpupricer.settings import PDE, MonteCarlo
from gpupricer.spec import name_of

# Backends differ in the last digits of exp and log, and in which multiply-adds they fuse.
_FLOAT64 = 1e-9
# A grid's Greeks are differences over bumps of about a millionth, which magnify that.
_TINY_BUMPS = 1e-5
# float32 rounds each step, and so moves a few paths across a barrier or an exercise boundary.
_FLOAT32, _FLOAT32_STDERRS, _FLOAT32_EARLY_STDERRS = 2e-5, 0.25, 1.0
# A price is judged as if it were at least this share of the spot.
_LEAST_SIZE = 1e-4
_SMALL_GRID = PDE(points=16, steps=2)
# Enough for several thread blocks, the last of them not full.
_GRID_COPIES = 70


class ParityCase(NamedTuple):
    trade: Trade
    wanted: Wanted = Wanted()


@dataclass(frozen=True)
class Comparison:
    """A result beside eager NumPy's in float64. The difference is that of the figure nearest its tolerance."""

    result: Result
    backend: Backend
    dtype: str
    difference: float
    tolerance: float
    fault: str | None


def backends_at_hand(threads: int | None = None, device: int | None = None) -> tuple[list[Backend], str | None]:
    """Each backend eager and fused, and why there is no GPU among them, if there is none."""
    auto = get_backend("auto", device=device)
    cpu = [get_backend("numpy", fuse=fuse, threads=threads) for fuse in (False, True)]
    if auto.name == "numpy":
        return cpu, auto.reason
    return [*cpu, get_backend("cupy", fuse=False, device=device), auto], None


def figures_of(result: Result) -> list[tuple[float, float]]:
    """Each figure with its standard error."""
    figures = [(result.price, result.stderr), (result.stderr, result.stderr), (result.upper_bound, result.upper_stderr)]
    for name in filter(vars(result).get, TABLES[::2]):
        errors = getattr(result, f"{name}_stderr")
        figures += zip(numbers_in(getattr(result, name)), numbers_in(errors) if errors else repeat(0.0), strict=False)
    return [(value, error or 0.0) for value, error in figures if value is not None]


def _judge(case: ParityCase, result: Result, reference: Result, backend: Backend, dtype: str) -> Comparison:
    fault = result.error or reference.error
    if not fault and backend.fuse and result.method == name_of(MonteCarlo) and not result.fused:
        fault = result.warnings[0]
    if fault:
        return Comparison(result, backend, dtype, 0.0, 0.0, fault)
    stderrs = _FLOAT32_EARLY_STDERRS if is_early(case.trade.product) else _FLOAT32_STDERRS
    relative, of_stderr = (_FLOAT64, 0.0) if dtype == "float64" else (_FLOAT32, stderrs)
    # A figure that is small by cancellation has the rounding error of the terms that cancelled.
    least = max(abs(reference.price or 0.0), _LEAST_SIZE * float(case.trade.market.spots.max()))
    of_greeks = _TINY_BUMPS if isinstance(reference.details, ErrorEstimate) else relative
    gaps = [
        (abs(found - expected), (of_greeks if place else relative) * max(abs(expected), least) + of_stderr * error)
        for place, ((found, _), (expected, error)) in enumerate(
            zip(figures_of(result), figures_of(reference), strict=True)
        )
    ]
    difference, tolerance = max(gaps, key=lambda gap: gap[0] / gap[1])
    return Comparison(result, backend, dtype, difference, tolerance, None if difference <= tolerance else "mismatch")


def _pinned(trade: Trade) -> Trade:
    """With the method that a fusing backend picks. A grid of its own choosing would take too long eagerly."""
    if isinstance(chosen := prepare(trade, Wanted(), fuses=True), Result):
        return trade
    is_slow = chosen.method == PDE() and pricer_for(chosen).needs_fusing(chosen)
    return trade._replace(method=_SMALL_GRID if is_slow else chosen.method)


def check(case: ParityCase, backends: Sequence[Backend]) -> Iterator[Comparison]:
    case = case._replace(trade=_pinned(case.trade))

    def priced(backend: Backend, dtype: str) -> Result:
        method = case.trade.method
        trade = (
            case.trade._replace(method=method.replace(dtype=dtype)) if isinstance(method, MonteCarlo) else case.trade
        )
        copies = _GRID_COPIES if backend.name == "cupy" and backend.fuse and has_kernels else 1
        return price_all([trade] * copies, RunOptions(taking_all(backend), case.wanted))[-1]

    eager = get_backend("numpy", fuse=False)
    reference = priced(eager, "float64")
    has_kernels = isinstance(reference.details, ErrorEstimate)
    sampled = reference.method == name_of(MonteCarlo)
    for backend in backends:
        # Only Monte Carlo has a dtype, and only it and the grids have anything to fuse.
        for dtype in ("float64", "float32") if sampled else ("float64",) * (has_kernels or not backend.fuse):
            is_reference = (backend.name, backend.fuse, dtype) == ("numpy", False, "float64")
            yield _judge(case, reference if is_reference else priced(backend, dtype), reference, backend, dtype)
