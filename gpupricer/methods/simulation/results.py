"""Puts what a simulation found into a result, with everything that its error bar does not cover."""

import math
from collections.abc import Iterator, Set
from dataclasses import replace

import numpy as np

from gpupricer.arrays import HostArray
from gpupricer.backends import Provenance
from gpupricer.methods.figures import Wanted, with_figures
from gpupricer.methods.simulation.derivatives.route import Derivatives, Finding
from gpupricer.methods.simulation.estimates import ENOUGH_SAMPLES, Estimates
from gpupricer.methods.simulation.exercise.dual_bound import DualityGap
from gpupricer.methods.simulation.exercise.policy import with_accrued
from gpupricer.methods.simulation.exercise.regression import ContinuationFit
from gpupricer.methods.simulation.exercise.report import ExerciseRule
from gpupricer.methods.simulation.simulated_trade import SimulatedTrade
from gpupricer.methods.simulation.walk import host_walker
from gpupricer.methods.stencils import of_payment
from gpupricer.result import Result
from gpupricer.settings import SCRAMBLES

# Below this share of the price, a standard error is smaller than what float32 paths round away.
_FLOAT32_RESOLUTION = 5e-7
# Exercise today is certainly right where it beats holding on by this many standard errors.
_CLEARLY = 4


def to_result(
    trade: SimulatedTrade,
    estimates: Estimates,
    paths: int,
    provenances: Set[Provenance],
    fit: ContinuationFit | None,
    gap: DualityGap | None,
    wanted: Wanted,
    derivatives: Derivatives | None,
) -> Result:
    price, stderr, plain_variance, effective = estimates
    reasons = sorted({provenance.fallback for provenance in provenances if provenance.fallback})
    warnings = [f"ran eagerly, which is slower, because it could not be fused ({reason})" for reason in reasons]
    result = Result(
        price=price,
        stderr=stderr,
        backend="+".join(sorted({provenance.backend for provenance in provenances})),
        fused=all(provenance.fused for provenance in provenances),
        paths=paths,
        seed=trade.settings.seed,
        degrees_of_freedom=SCRAMBLES - 1 if trade.generator.bridge else None,
        variance_reduction=plain_variance / paths / stderr**2 if effective > 0 and stderr else None,
        upper_bound=gap and price + gap.mean,
        upper_stderr=gap and math.hypot(stderr, gap.stderr),
        warnings=[*warnings, *filter(None, _warnings(trade, estimates, paths))],
        details=trade.stopping and fit and ExerciseRule(trade.stopping, fit),
    )
    if trade.is_exercisable_today and (now := _value_today(trade, trade.law.forward[0])) > price:
        result = _exercised_today(result, now, price, stderr)
        if derivatives:
            exact = of_payment(lambda spots: max(_value_today(trade, spots), 0.0), 0.0, trade.market, wanted)
            derivatives = Derivatives({figure: Finding(value, 0.0) for figure, value in exact.items()}, [])
    if derivatives is None:
        return result
    found = derivatives.found
    # A field may have thousands of entries, and one warning speaks for them all.
    doubts = {(figure.name, figure.is_field): each.doubt for figure, each in found.items() if each.doubt}
    result.warnings.extend([*derivatives.warnings, *(doubts.values() if effective >= ENOUGH_SAMPLES else ())])
    values = {figure: each.value for figure, each in found.items()}
    errors = {figure: each.stderr for figure, each in found.items()}
    return with_figures(result, trade.market, wanted, values, errors)


def _value_today(trade: SimulatedTrade, spots: HostArray) -> float:
    """What exercise today pays, were the spots these."""
    walker = host_walker(trade.generator)
    [(claim, state, point)] = walker.legs(walker.start(), 0)
    moved = replace(point, state=(np.log(spots / trade.law.forward[0])[:, None], *point.hidden))
    offer = claim.offer(np, state, moved)
    return float(with_accrued(offer.value, offer.accrued)[0]) if offer.value[0] > 0 else -math.inf


def _exercised_today(held: Result, now: float, price: float, stderr: float) -> Result:
    clearly = now - price > _CLEARLY * stderr
    return replace(
        held,
        price=now,
        # Within the noise, holding on may really be the better choice, so the error bar stays.
        stderr=0.0 if clearly else stderr,
        upper_bound=None if held.upper_bound is None else max(held.upper_bound, now),
        variance_reduction=None,
        warnings=[*held.warnings, f"exercise today is worth more than holding on, found to be worth {price:.6g}"],
    )


def _warnings(trade: SimulatedTrade, estimates: Estimates, paths: int) -> Iterator[str | None]:
    price, stderr, _, effective = estimates
    settings = trade.settings
    if not effective > 0:
        yield (
            "the error bar means nothing: every path paid the same, or just what the controls did. "
            "Unless that is certain, too few paths reached the outcomes that differ: raise paths"
        )
    elif effective < ENOUGH_SAMPLES:
        yield (
            f"the error bar cannot be trusted: too few paths pay, and about {math.ceil(effective)} carry "
            "all the variance; raise paths"
        )
    elif settings.dtype == "float32" and stderr < _FLOAT32_RESOLUTION * abs(price):
        yield "the error bar is below float32's rounding error: use float64"
    if settings.target_error and stderr > settings.target_error:
        yield (
            f"target_error = {settings.target_error:g} was not reached at the cap of {paths:,} paths, "
            f"where the standard error is {stderr:.2g}: raise paths"
        )
    if trade.stopping and not settings.upper_bound:
        yield "a lower bound, since the exercise rule may not be the best: upper_bound measures by how much"
    yield from trade.biases()
