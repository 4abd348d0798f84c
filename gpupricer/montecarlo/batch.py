"""Prices a batch of trades: fit any exercise rule, run the paths, mend what they miss, and find any derivative.

Each step takes the whole batch, so that like trades share every launch.
"""

import math
from collections.abc import Sequence

from gpupricer.backends import Executor, padded
from gpupricer.estimate import Estimate
from gpupricer.methods.figures import Wanted
from gpupricer.montecarlo.exercise.dual_bound import duality_gap
from gpupricer.montecarlo.importance import best_tilted
from gpupricer.montecarlo.levels import SAMPLING_SHARE, remove_step_bias
from gpupricer.montecarlo.moments import ENOUGH_SAMPLES
from gpupricer.montecarlo.plan import Plan
from gpupricer.montecarlo.results import to_result
from gpupricer.montecarlo.runs import MOST_LOSS, Run, extend, piloted
from gpupricer.progress import Report, stage
from gpupricer.result import Result

# With `target_error`, the paths to try first.
_FIRST_TRY = 2**14
# With `target_error`, a run whose error bar cannot yet be trusted goes on at least this far.
_PATIENCE = 2**22
# The paths that a target needs are forecast from a noisy variance, so they get a margin, and grow by at most a factor.
_MARGIN, _MOST_GROWTH = 1.05, 256
# A guessed loss of up to this share of a target is allowed for by more paths, which cost less than measuring it.
_GUESSED_SHARE = 0.7
# So is a larger one, where that takes fewer than this many more paths. The dual bound costs at least about as much.
_DUAL_BOUND_PATHS = 2**22
# Roughly the shares of a trade's time that training, the upper bound and derivatives take, for the progress bar.
_TRAINING_SHARE, _UPPER_BOUND_SHARE, _DERIVATIVES_SHARE = 0.2, 0.5, 0.7


def price_batch(executor: Executor, plans: Sequence[Plan], wanted: Wanted, progress: Report) -> list[Result]:
    """The plans have the same settings, but for their seeds."""
    settings, pricing = plans[0].settings, 1 - _DERIVATIVES_SHARE if any(wanted) else 1.0
    training = pricing * _TRAINING_SHARE if any(plan.job.policy for plan in plans) else 0.0
    bounding = pricing * _UPPER_BOUND_SHARE if settings.upper_bound else 0.0
    sampling = stage(progress, training, pricing - training - bounding)

    runs = piloted(executor, plans, stage(progress, 0, training))
    extend(executor, _first_counts(runs), (lambda share: None) if settings.target_error else sampling)
    if tilted := best_tilted(executor, runs):
        again = dict(zip(tilted, piloted(executor, list(tilted.values())), strict=True))
        extend(executor, _first_counts(list(again.values())))
        runs = [again.get(run, run) for run in runs]
    if any(plan.recipe.particles for plan in plans):
        from gpupricer.montecarlo.leverage import allow_for_leverage

        allow_for_leverage(executor, runs)
    for number, run in enumerate(runs if settings.upper_bound or settings.target_error else ()):
        if settings.upper_bound or _loss_decides(run):
            own = stage(progress, pricing - bounding * (1 - number / len(runs)), bounding / len(runs))
            _measure_gap(executor, run, own if bounding else lambda share: None)
        if settings.target_error:
            _reach_target(executor, run, sampling)
    remove_step_bias(executor, runs)
    if not any(wanted):
        return [to_result(run, wanted) for run in runs]
    from gpupricer.montecarlo.derivatives.runs import differentiate

    found = differentiate(executor, runs, wanted, stage(progress, pricing, 1 - pricing))
    return [to_result(run, wanted, derivatives) for run, derivatives in zip(runs, found, strict=True)]


def _first_counts(runs: Sequence[Run]) -> dict[Run, int]:
    def samples(plan: Plan) -> float:
        return min(plan.samples, _FIRST_TRY / plan.noise.twins) if plan.settings.target_error else plan.samples

    return {run: math.ceil(samples(run.plan) / run.groups) for run in runs}


def _reach_target(executor: Executor, run: Run, progress: Report) -> None:
    target, most = (
        (run.target or 0.0) * (SAMPLING_SHARE if run.plan.step_error else 1.0),
        run.plan.samples // run.groups,
    )
    while (count := run.count) < most:
        ratio = (run.moments.stderr / target) ** 2
        is_untrusted = run.moments.effective_samples < ENOUGH_SAMPLES and run.paths < _PATIENCE
        if not math.isfinite(ratio) or (ratio <= 1 and not is_untrusted):
            break
        # Sobol's points are at their best in powers of two, and its variance falls about as samples^(-3/2).
        doubles, forecast = run.groups > 1 or ratio <= 1, count * ratio ** (2 / 3 if run.groups > 1 else 1)
        wanted = min(2 * count if doubles else padded(math.ceil(count * min(_MARGIN * ratio, _MOST_GROWTH))), most)
        expected = max(wanted, min(forecast, most)) * _MARGIN
        progress(count / expected)
        extend(executor, {run: wanted}, stage(progress, count / expected, (wanted - count) / expected))


def _loss_decides(run: Run) -> bool:
    """Whether an exercise rule's usual loss, which is a guess on the high side, makes a target dear to reach."""
    plan, target, loss = run.plan, run.plan.settings.target_error, run.usual_loss or 0.0
    if not target or plan.job.claim.is_exercised_between_dates or loss <= _GUESSED_SHARE * target:
        return False
    # The bias of the time steps would add to the loss, by an amount that is not yet known.
    if loss >= MOST_LOSS * target or plan.step_error:
        return True
    with_loss, without = (run.paths * (run.moments.stderr / each) ** 2 for each in (run.target or target, target))
    return bool(with_loss - without > _DUAL_BOUND_PATHS or _MARGIN * with_loss > plan.paths)


def _measure_gap(executor: Executor, run: Run, progress: Report) -> None:
    run.gap = Estimate()  # With no choice to make, none is made wrongly.
    if run.rule:
        run.gap, provenances = duality_gap(executor, run.plan, run.rule, run.fit, progress)
        run.provenances |= provenances
