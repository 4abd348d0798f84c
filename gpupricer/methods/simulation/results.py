"""Puts what a simulation found into a result, with everything that its error bar does not cover."""

import math
from collections.abc import Iterable, Iterator, Sequence, Set
from dataclasses import replace
from functools import partial

import numpy as np

from gpupricer.arrays import HostArray
from gpupricer.backends import Provenance
from gpupricer.methods.greeks import Stencil, collect, of_payment
from gpupricer.methods.simulation.estimates import ENOUGH_SAMPLES, Estimates
from gpupricer.methods.simulation.exercise.dual_bound import DualityGap
from gpupricer.methods.simulation.exercise.policy import with_accrued
from gpupricer.methods.simulation.exercise.regression import ContinuationFit
from gpupricer.methods.simulation.exercise.report import ExerciseRule
from gpupricer.methods.simulation.simulated_trade import SimulatedTrade
from gpupricer.methods.simulation.walk import host_walker
from gpupricer.result import Greeks, Result
from gpupricer.settings import SCRAMBLES

# Below this share of the price, a standard error is smaller than what float32 paths round away.
_FLOAT32_RESOLUTION = 5e-7
# Each price in a difference is good to about this many units in its last place.
_ROUNDING_ULPS = 4
# Exercise today is certainly right where it beats holding on by this many standard errors.
_CLEARLY = 4


def to_result(
    trade: SimulatedTrade,
    estimates: Sequence[Estimates],
    paths: int,
    provenances: Set[Provenance],
    fit: ContinuationFit | None,
    gap: DualityGap | None,
) -> Result:
    """`estimates` has an entry for each of the trade's estimators: the price, and then that estimator's Greeks."""
    price, stderr, plain_variance, effective = (float(column[0]) for column in estimates[0])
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
        greeks=_greeks(trade, [each.mean for each in estimates]),
        greeks_stderr=_greeks(trade, map(partial(_with_rounding, trade), trade.stencils, estimates)),
        warnings=[*warnings, *filter(None, _warnings(trade, estimates, paths))],
        details=trade.stopping and fit and ExerciseRule(trade.stopping, fit),
    )
    return _allowing_exercise_today(trade, result, price, stderr) if trade.is_exercisable_today else result


def _greeks(trade: SimulatedTrade, columns: Iterable[HostArray]) -> Greeks | None:
    named = [
        (stencil.name, value)
        for own, column in zip(trade.stencils, columns, strict=True)
        for stencil, value in zip(own, column[1:], strict=True)
    ]
    return collect(named) if named else None


def _with_rounding(trade: SimulatedTrade, own: Sequence[Stencil], estimates: Estimates) -> HostArray:
    """The standard errors, to which a difference of nearly equal prices adds their rounding error."""
    gains = [0.0, *(sum(abs(weight) for _, weight in stencil.terms) for stencil in own)]
    rounding = np.multiply(gains, _ROUNDING_ULPS * np.finfo(trade.settings.dtype).eps * estimates.mean[0])
    return np.asarray(np.hypot(estimates.stderr, rounding))


def _value_today(trade: SimulatedTrade, spots: HostArray) -> float:
    """What exercise today pays, were the spots these."""
    walker = host_walker(trade.generator)
    [(claim, state, point)] = walker.legs(walker.start(), 0)
    moved = replace(point, state=(np.log(spots / trade.law.forward[0])[:, None], *point.hidden))
    offer = claim.offer(np, state, moved)
    return float(with_accrued(offer.value, offer.accrued)[0]) if offer.value[0] > 0 else -math.inf


def _allowing_exercise_today(trade: SimulatedTrade, held: Result, price: float, stderr: float) -> Result:
    now = _value_today(trade, trade.law.forward[0])
    if not now > price:
        return held
    clearly = now - price > _CLEARLY * stderr
    greeks = held.greeks and of_payment(lambda spots: max(_value_today(trade, spots), 0.0), 0.0, trade.market)
    return replace(
        held,
        price=now,
        # Within the noise, holding on may really be the better choice, so the error bar stays.
        stderr=0.0 if clearly else stderr,
        upper_bound=None if held.upper_bound is None else max(held.upper_bound, now),
        greeks=greeks,
        greeks_stderr=greeks and collect((stencil.name, 0.0) for own in trade.stencils for stencil in own),
        variance_reduction=None,
        warnings=[*held.warnings, f"exercise today is worth more than holding on, found to be worth {price:.6g}"],
    )


def _warnings(trade: SimulatedTrade, estimates: Sequence[Estimates], paths: int) -> Iterator[str | None]:
    price, stderr, _, effective = (float(column[0]) for column in estimates[0])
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
    for own, found in zip(trade.stencils, estimates, strict=True):
        for stencil, samples in zip(own, found.effective_samples[1:], strict=True):
            if samples < ENOUGH_SAMPLES <= effective and samples:
                yield f"the error bar of {stencil.name} cannot be trusted: too few paths feel the bump; raise paths"
    if settings.target_error and stderr > settings.target_error:
        yield (
            f"target_error = {settings.target_error:g} was not reached at the cap of {paths:,} paths, "
            f"where the standard error is {stderr:.2g}: raise paths"
        )
    if trade.stopping and not settings.upper_bound:
        yield "a lower bound, since the exercise rule may not be the best: upper_bound measures by how much"
    yield from trade.biases()
