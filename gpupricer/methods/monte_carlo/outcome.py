"""Puts what a simulation found into a result, with everything that its error bar does not cover."""

import math
from collections.abc import Iterator, Sequence, Set
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpupricer.arrays import HostArray
from gpupricer.backends.engine import Receipt
from gpupricer.methods.greeks import collect, of_payment
from gpupricer.methods.monte_carlo import SCRAMBLES
from gpupricer.methods.monte_carlo.dual import Gap
from gpupricer.methods.monte_carlo.estimates import ENOUGH_SAMPLES, Estimates
from gpupricer.methods.monte_carlo.plan import Part, Plan
from gpupricer.methods.monte_carlo.report import ExerciseRule
from gpupricer.methods.monte_carlo.training import Rule
from gpupricer.result import Greeks, Result


class Findings(NamedTuple):
    # For each part of the plan: the price, then its Greeks.
    estimates: Sequence[Estimates]
    paths: int
    rule: Rule | None
    gap: Gap | None
    receipts: Set[Receipt]


def to_result(plan: Plan, findings: Findings) -> Result:
    price, stderr, plain_variance, _ = (float(column[0]) for column in findings.estimates[0])
    rule, gap = findings.rule, findings.gap
    result = Result(
        price=price,
        stderr=stderr,
        backend="+".join(sorted({receipt.backend for receipt in findings.receipts})),
        fused=all(receipt.fused for receipt in findings.receipts),
        paths=findings.paths,
        seed=plan.settings.seed,
        degrees_of_freedom=SCRAMBLES - 1 if plan.simulation.bridge else None,
        variance_reduction=plain_variance / findings.paths / stderr**2 if _is_noisy(findings) and stderr else None,
        upper_bound=gap and price + gap.mean,
        upper_stderr=gap and math.hypot(stderr, gap.stderr),
        greeks=_greeks(plan, [part.mean for part in findings.estimates]),
        greeks_stderr=_greeks(
            plan,
            [_with_rounding(plan, part, found) for part, found in zip(plan.parts, findings.estimates, strict=True)],
        ),
        warnings=[warning for warning in _warnings(plan, findings) if warning],
        details=rule and ExerciseRule(plan, rule.coefficients, rule.residuals),
    )
    return _allowing_exercise_today(plan, result) if plan.exercisable_today else result


def _greeks(plan: Plan, columns: Sequence[HostArray]) -> Greeks | None:
    named = [
        (stencil.name, value)
        for part, column in zip(plan.parts, columns, strict=True)
        for stencil, value in zip(part.greeks, column[1:], strict=True)
    ]
    return collect(named) if named else None


def _with_rounding(plan: Plan, part: Part, estimates: Estimates) -> HostArray:
    """The standard errors, to which a difference of nearly equal prices adds their rounding error."""
    gains = [0.0, *(sum(abs(weight) for _, weight in stencil.terms) for stencil in part.greeks)]
    rounding = np.multiply(gains, 4 * np.finfo(plan.settings.dtype).eps * estimates.mean[0])
    return np.asarray(np.hypot(estimates.stderr, rounding))


def _value_today(plan: Plan, spots: HostArray) -> float:
    """What exercise today pays, were the spots these."""
    walker = plan.host_walker
    [(claim, state, point)] = walker.legs(walker.start(), 0)
    moved = replace(point, state=(np.log(spots / plan.law.forward[0])[:, None], *point.hidden))
    offer = claim.offer(np, state, moved)
    return (
        float((offer.value + (0.0 if offer.accrued is None else offer.accrued))[0]) if offer.value[0] > 0 else -math.inf
    )


def _allowing_exercise_today(plan: Plan, held: Result) -> Result:
    assert held.price is not None
    assert held.stderr is not None
    now = _value_today(plan, plan.law.forward[0])
    if not now > held.price:
        return held
    clearly = now - held.price > 4 * held.stderr
    greeks = held.greeks and of_payment(lambda spots: max(_value_today(plan, spots), 0.0), 0.0, plan.model)
    return replace(
        held,
        price=now,
        # Within the noise, holding on may really be the better choice, so the error bar stays.
        stderr=0.0 if clearly else held.stderr,
        upper_bound=None if held.upper_bound is None else max(held.upper_bound, now),
        greeks=greeks,
        greeks_stderr=greeks and collect((stencil.name, 0.0) for part in plan.parts for stencil in part.greeks),
        variance_reduction=None,
        warnings=[*held.warnings, f"exercise today is worth more than holding on, found to be worth {held.price:.6g}"],
    )


def _is_noisy(findings: Findings) -> bool:
    return bool(findings.estimates[0].effective_samples[0] > 0)


def _warnings(plan: Plan, findings: Findings) -> Iterator[str | None]:
    price, stderr, _, effective = (float(column[0]) for column in findings.estimates[0])
    settings = plan.settings
    for reason in sorted({receipt.fallback for receipt in findings.receipts if receipt.fallback}):
        yield f"ran eagerly, which is slower, because it could not be fused ({reason})"
    if not _is_noisy(findings):
        yield (
            "the error bar means nothing: every path paid the same, or just what the controls did. "
            "Unless that is certain, too few paths reached the outcomes that differ: raise paths"
        )
    elif effective < ENOUGH_SAMPLES:
        yield (
            f"the error bar cannot be trusted: too few paths pay, and about {math.ceil(effective)} carry "
            "all the variance; raise paths"
        )
    elif settings.dtype == "float32" and stderr < 5e-7 * abs(price):
        yield "the error bar is below float32's rounding error: use float64"
    for part, estimates in zip(plan.parts, findings.estimates, strict=True):
        for stencil, samples in zip(part.greeks, estimates.effective_samples[1:], strict=True):
            if samples < ENOUGH_SAMPLES <= effective and samples:
                yield f"the error bar of {stencil.name} cannot be trusted: too few paths feel the bump; raise paths"
    if settings.target_error and stderr > settings.target_error:
        yield (
            f"target_error = {settings.target_error:g} was not reached at the cap of {findings.paths:,} paths, "
            f"where the standard error is {stderr:.2g}: raise paths"
        )
    if findings.rule and not findings.gap:
        yield "a lower bound, since the exercise rule may not be the best: upper_bound measures by how much"
    yield plan.product._bias(plan.law, settings.scheme)
    yield plan.model._bias(plan.law)
