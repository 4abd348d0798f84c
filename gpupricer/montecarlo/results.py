"""Puts what a simulation found into a result, with everything that its error bar does not cover."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import lru_cache

import numpy as np

from gpupricer.arrays import HostArray
from gpupricer.backends import Provenance
from gpupricer.estimate import Estimate, mostly_noise
from gpupricer.methods.figures import Figure, Wanted, with_figures
from gpupricer.methods.stencils import of_payment
from gpupricer.montecarlo.derivatives.route import Derivatives
from gpupricer.montecarlo.exercise.report import ExerciseRule
from gpupricer.montecarlo.importance import minds_rarity
from gpupricer.montecarlo.moments import ENOUGH_SAMPLES, Moments
from gpupricer.montecarlo.plan import Plan
from gpupricer.montecarlo.policy import with_accrued
from gpupricer.montecarlo.runs import Run
from gpupricer.montecarlo.walk import leg_today
from gpupricer.products import Product
from gpupricer.result import Result, with_estimates

# Below this share of the price, a standard error is smaller than what float32 paths round away.
_FLOAT32_RESOLUTION = 5e-7
# Exercise today is certainly right where it beats holding on by this many standard errors.
_CLEARLY = 4
# A bias is warned of past so many standard errors. An exercise rule always loses a little, so its loss must also be
# over a share of the price.
_MATTERS, _LARGE_LOSS = 2, 0.02
# An error below this share of the price, for a move of the whole spot or of 1 in any other input, is nothing.
_NOTHING = 1e-5


def to_result(run: Run, wanted: Wanted, derivatives: Derivatives | None = None) -> Result:
    plan, settings, paths, (_, _, plain_variance, effective) = run.plan, run.plan.settings, run.paths, run.moments
    estimate = run.estimate + run.correction if run.correction else run.estimate
    price, stderr, bias = estimate.value, estimate.stderr, run.step_bias + (run.loss or 0.0)
    # An issuer's rule leaves the price itself too high.
    upper = (estimate + run.gap if plan.side > 0 else estimate) if run.gap and settings.upper_bound else None
    backend, is_fused, fallbacks = _as_run(frozenset(run.provenances))
    result = Result(
        price=price,
        stderr=stderr,
        bias=bias,
        backend=backend,
        fused=is_fused,
        paths=paths,
        seed=settings.seed,
        degrees_of_freedom=estimate.degrees_of_freedom if run.fit_noise else run.groups - 1 or None,
        variance_reduction=plain_variance / paths / stderr**2 if effective > 0 and stderr else None,
        upper_bound=upper.value if upper else None,
        upper_stderr=upper.stderr if upper else None,
        warnings=[*fallbacks, *run.warnings, *_of_error_bar(run, price, stderr), *_of_bias(run, price, stderr)],
        details=run.rule and ExerciseRule(plan, run.rule),
    )
    if settings.target_error and math.hypot(stderr, bias) > settings.target_error:
        result.warnings.append(_missed_target(settings.target_error, paths, stderr, bias))
    # Holding on tends to the value of exercise as the dates close up, so extrapolation may pass that by its own error.
    margin = run.step_bias + _CLEARLY * stderr if run.correction else 0.0
    now, side = value_today(plan, plan.timeline.forward[0]), plan.side
    if now is not None and side * now > max(side * price - margin, side * run.moments.mean):
        result = _exercised_today(result, now, run.moments, max(bias - side * (now - price), 0.0), side)
        estimate = replace(run.estimate, value=now)
        if derivatives:
            paid, discount = float(plan.timeline.paid[0]), float(plan.timeline.discount[0])
            exact = of_payment(lambda spots: (value_today(plan, spots) or 0.0) / discount, paid, plan.market, wanted)
            derivatives = Derivatives({figure: Estimate(value) for figure, value in exact.items()})
    found = derivatives.estimates if derivatives else {}
    if plan.trade.shared and result.stderr:
        result = with_estimates(result, dict[object, Estimate]([(None, estimate), *found.items()]))
    if derivatives is None:
        return result
    # A field may have thousands of entries, and one warning speaks for them all.
    by_name = {(figure.name, figure.is_field): warning for figure, warning in derivatives.of_figures.items()}
    result.warnings.extend([*derivatives.warnings, *(by_name.values() if effective >= ENOUGH_SAMPLES else ())])
    if not plan.trade.shared or plan.trade.shared.units is None:
        result.warnings.extend(_of_noise(found, plan.market.spots, price))
    values = {figure: each.value for figure, each in found.items()}
    return with_figures(result, plan.market, wanted, values, {figure: each.stderr for figure, each in found.items()})


def _of_noise(found: Mapping[Figure, Estimate], spots: HostArray, price: float) -> Iterator[str]:
    """A warning that names the figures whose error bars are wider than themselves."""
    counts, noisy = Counter(map(str, found)), Counter[str]()
    for figure, estimate in found.items():
        unit = spots[list(figure.place)].prod() if figure.name in ("delta", "gamma") else 1.0
        unit *= unit if figure.name == "gamma" and len(figure.place) == 1 else 1.0
        if estimate.stderr > max(abs(estimate.value), _NOTHING * abs(price) / unit):
            noisy[str(figure)] += 1
    if noisy:
        yield mostly_noise(name if counts[name] == 1 else f"{name} ({noisy[name]} of {counts[name]})" for name in noisy)


@lru_cache(maxsize=16)
def _as_run(provenances: frozenset[Provenance]) -> tuple[str, bool, list[str]]:
    """The backends, whether all the code was fused, and a warning for any that should have been."""
    reasons = sorted({provenance.fallback for provenance in provenances if provenance.fallback})
    return (
        "+".join(sorted({provenance.backend for provenance in provenances})),
        all(provenance.fused for provenance in provenances),
        [f"ran eagerly, which is slower, because it could not be fused ({reason})" for reason in reasons],
    )


def value_today(plan: Plan, spots: HostArray) -> float | None:
    """What exercise today pays, were the spots these. None where it is not on offer."""
    if not plan.is_exercisable_today:
        return None
    claim, state, point = leg_today(plan.job)
    moved = replace(point, state=(np.log(spots / plan.timeline.forward[0])[:, None], *point.state[1:]))
    offer = claim.offer(np, state, moved)
    return float(with_accrued(offer.value, claim.received(state))[0]) if offer.value[0] > 0 else None


def _exercised_today(held: Result, now: float, moments: Moments, bias: float, side: int) -> Result:
    price, stderr = moments.mean, moments.stderr
    clearly = side * (now - price) > _CLEARLY * stderr
    choice = "exercise today is worth more than holding on" if side > 0 else "a call today costs less than going on"
    return replace(
        held,
        price=now,
        # Within the noise, holding on may really be the better choice, so the error bar stays.
        stderr=0.0 if clearly else stderr,
        bias=bias,
        upper_bound=None if held.upper_bound is None else (max if side > 0 else min)(held.upper_bound, now),
        variance_reduction=None,
        warnings=[*held.warnings, f"{choice}, found to be worth {price:.6g}"],
    )


def _of_error_bar(run: Run, price: float, stderr: float) -> Iterator[str]:
    effective, settings = run.moments.effective_samples, run.plan.settings
    if run.plan.unseen:
        yield (
            "the error bar cannot be trusted: the model's tail is so heavy that outcomes too rare for this run "
            f"may hold up to {100 * run.plan.unseen:.2g}% of the spot's mean; check the price by another method"
        )
    if not minds_rarity(run.plan) and effective < ENOUGH_SAMPLES:
        return
    if run.plan.job.is_anchored and (run.usual_loss or 0.0) > stderr:
        return  # However few paths exercise, the European is exact, and the bias allows for the rest.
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


def _missed_target(target: float, paths: int, stderr: float, bias: float) -> str:
    if stderr < bias:
        return f"target_error = {target:g} was not reached, since more paths would not cut the bias of about {bias:.1g}"
    return (
        f"target_error = {target:g} was not reached at the cap of {paths:,} paths, "
        f"where the standard error is {stderr:.2g}: raise paths"
    )


def _of_bias(run: Run, price: float, stderr: float) -> Iterator[str]:
    of_steps, of_rule = run.step_bias, run.loss
    if of_steps > max(_MATTERS * stderr, run.negligible_bias):
        mend = "raise steps, or leave it out" if run.plan.settings.steps else "it is more than extra steps could remove"
        yield f"the time steps leave a bias of about {of_steps:.2g}, which is not in the error bar: {mend}"
    if run.rule and isinstance(run.plan.trade.product, Product) and run.rule.was_never_offered:
        yield (
            "it was never exercised, since exercise_value was never positive: for a call by the issuer, "
            'return the price that they pay, and declare the class with exercised_by="issuer"'
        )
    elif run.rule and run.plan.side < 0:
        size = "" if of_rule is None else f", by {'' if run.gap else 'perhaps '}{of_rule:.1g}"
        mend = "" if run.gap else ": upper_bound measures that bias"
        yield f"an upper bound{size}, since the issuer's rule for calling may not be the best{mend}"
    elif of_rule is None:
        yield "a lower bound, since the exercise rule may not be the best: upper_bound measures by how much"
    elif not run.gap and of_rule > max(_MATTERS * stderr, _LARGE_LOSS * abs(price)):
        yield f"a lower bound, by a bias of perhaps {of_rule:.1g} from the exercise rule: upper_bound measures it"
