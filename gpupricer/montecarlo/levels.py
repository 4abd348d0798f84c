"""The bias of a time grid: measured from coarse and fine grids on the same noise, and then taken out.

A cheap probe comes first. Where it shows a bias that matters, the price gains the differences up to ever finer grids,
each on as few paths as it needs (Giles's multilevel method), and the last is extrapolated to steps of no length.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gpupricer.arrays import HostArray
from gpupricer.backends import Executor, padded
from gpupricer.errors import InputError
from gpupricer.estimate import Estimate
from gpupricer.montecarlo.exercise.training import fit_rules
from gpupricer.montecarlo.noise.merging import RATIO, Merging, coarsened, refined
from gpupricer.montecarlo.noise.tilt import Tilt
from gpupricer.montecarlo.plan import Plan, on_noise, plans_for, weighed
from gpupricer.montecarlo.runs import Run, extend
from gpupricer.numerics.sobol import MAX_DIMENSIONS
from gpupricer.products import event_dates

# A probe takes these shares of the samples: with a coarser grid, or a finer one. Either adds about a sixth.
_SHARE_BELOW, _SHARE_ABOVE, _FEWEST_SAMPLES = 1 / 16, 1 / 32, 1024
# A bias is left alone below this share of the standard error, and is believed at so many of its own.
_SMALL, _CLEARLY = 0.7, 3
# With `target_error`, sampling may use up this share of it, which leaves 0.44 of it for the bias.
SAMPLING_SHARE = 0.9
# The most levels above the priced grid, by default and with `target_error`, and the most steps in one of them.
_MOST_LEVELS, _MOST_FOR_TARGET, _MOST_STEPS, _MOST_EXERCISE_DATES = 2, 4, 2**16, 2**11
# With `target_error`, pseudo-random paths grow by this factor at a time.
_GROWTH = 1.25


class Level(NamedTuple):
    fine: Run
    coarse: Run
    # Whether the fine grid is finer than the priced one, so that the difference belongs in the price.
    is_above: bool
    # The fine grid's own bias, as a share of the difference.
    beyond: float

    @classmethod
    def first(cls, base: Run) -> "Level | None":
        """The cheapest level that shows the bias of a run's grid, if there can be one."""
        return cls.of(base, *grids) if base.plan.step_error and (grids := _probed_grids(base.plan)) else None

    def next(self) -> "Level | None":
        return Level.of(self.fine, *_above(self.fine.plan)) if _can_refine(self.fine.plan) else None

    @classmethod
    def of(cls, known: Run, fine: Plan, coarse: Plan) -> "Level":
        """One of the grids is the known run's, whose controls it takes, and its rule if the dates allow."""
        assert known.plan.step_error
        own, other = (_bias_scale(plan.timeline.times, known.plan.step_error.order) for plan in (fine, coarse))
        rules = [known.rule if plan.exercise_dates == known.plan.exercise_dates else None for plan in (fine, coarse)]
        runs = [
            Run(plan, rule, known.fit, fine.noise.groups, known.provenances)
            for plan, rule in zip((fine, coarse), rules, strict=True)
        ]
        return cls(runs[0], runs[1], len(fine.timeline.times) > len(known.plan.timeline.times), own / (other - own))

    def weight(self, is_last: bool) -> float:
        """On the fine grid's figure less the coarse one's. The last level also stands for all that lie beyond it."""
        return float(self.is_above) + (self.beyond if is_last else 0.0)

    def difference(self, number: int = 0, is_last: bool = True) -> Estimate:
        """What it adds to the price. Each level has paths of its own, which its number names."""
        return Estimate.of_groups(self.weight(is_last) * (self.fine.means - self.coarse.means), ("level", number))

    @property
    def cost(self) -> float:
        return self.fine.samples * (self.fine.plan.work + self.coarse.plan.work)

    def counts(self, samples: float) -> dict[Run, int]:
        """For about so many samples: a power of two, at which Sobol's points are at their best."""
        count = 2 ** round(math.log2(max(samples, _FEWEST_SAMPLES) / self.fine.groups))
        return {self.fine: count, self.coarse: count}


@dataclass
class _Ladder:
    """A priced run and its levels. The first of those is the probe."""

    base: Run
    levels: list[Level]
    is_climbing: bool = False

    @property
    def parts(self) -> list[Estimate]:
        return [level.difference(number, level is self.levels[-1]) for number, level in enumerate(self.levels)]


def remove_step_bias(executor: Executor, runs: Sequence[Run]) -> None:
    """Sets each run's `correction` and `step_bias`. On each round, the trades that need more paths share launches."""
    ladders = [
        _Ladder(run, [probe]) for run in runs if math.isfinite(run.moments.stderr) and (probe := Level.first(run))
    ]
    while wanted := [(ladder, counts) for ladder in ladders if (counts := _next_counts(ladder))]:
        ladders = [ladder for ladder, _ in wanted]
        counts = {run: count for _, own in wanted for run, count in own.items()}
        lacking = [run for run in counts if not run.rule]
        for run, rule in zip(lacking, fit_rules(executor, [run.plan for run in lacking]), strict=True):
            run.rule = rule
        extend(executor, counts)


def _next_counts(ladder: _Ladder) -> dict[Run, int] | None:
    """How far to take which runs next, or None once the base run has been told all that there is to know."""
    base, top = ladder.base, ladder.levels[-1]
    if not ladder.is_climbing:
        if not top.fine.count:
            return top.counts((_SHARE_ABOVE if top.is_above else _SHARE_BELOW) * base.samples)
        base.step_bias, is_clear = _probed(base, top)
        if not is_clear and top.fine.samples < base.samples:
            return top.counts(2 * top.fine.samples)
        if base.step_bias <= _allowed(base) or base.plan.settings.steps:
            return None
        ladder.is_climbing = True
    if counts := _balancing(ladder):
        return counts
    assert base.plan.step_error
    parts = ladder.parts
    extrapolated = parts[-1].value * top.beyond / (top.is_above + top.beyond)
    base.correction, base.step_bias = sum(parts, Estimate()), base.plan.step_error.relative_error * abs(extrapolated)
    is_small = base.step_bias <= max(_allowed(base, base.correction.stderr), base.negligible_bias)
    is_full = sum(level.is_above for level in ladder.levels) >= (_MOST_FOR_TARGET if base.target else _MOST_LEVELS)
    if is_small or is_full or not (above := top.next()):
        return None
    ladder.levels.append(above)
    return ladder.levels[-1].counts(_SHARE_ABOVE * top.fine.samples)


def _allowed(base: Run, stderr: float = 0.0) -> float:
    """The bias that may be left, beside a correction with this error."""
    if target := base.target:
        return target * math.sqrt(1 - SAMPLING_SHARE**2)
    return _SMALL * math.hypot(base.moments.stderr, stderr)


def _probed(base: Run, probe: Level) -> tuple[float, bool]:
    """The size of the priced grid's bias, and whether the probe's paths are enough to show if it matters."""
    found = probe.difference()
    noise = found.stderr
    # Noise adds to the square of an estimate.
    size = math.sqrt(max(found.value**2 - noise**2, 0.0))
    is_small = max(size, _SMALL * noise) <= _allowed(base) or _CLEARLY * noise < base.negligible_bias
    return size, is_small or size > _CLEARLY * noise


def _balancing(ladder: _Ladder) -> dict[Run, int] | None:
    """Paths go where they cut the most variance for their cost, until that is the base run or the target is met."""
    base, target, errors = ladder.base, ladder.base.target, [part.stderr for part in ladder.parts]
    if target and math.hypot(base.moments.stderr, *errors) <= SAMPLING_SHARE * target:
        return None
    gains = [error**2 / level.cost for error, level in zip(errors, ladder.levels, strict=True)]
    level = ladder.levels[int(np.argmax(gains))]
    # Doubling a level quarters its gain, so this leaves it within a factor of two of the base's.
    if max(gains) > 2 * base.moments.stderr**2 / (base.samples * base.plan.work) and level.fine.samples < base.samples:
        return level.counts(2 * level.fine.samples)
    if not target or base.samples >= base.plan.samples:
        return None
    more = 2 * base.count if base.groups > 1 else padded(math.ceil(_GROWTH * base.count))
    return {base: min(more, base.plan.samples // base.groups)}


def _bias_scale(times: HostArray, order: float) -> float:
    return float((np.diff(times) ** (1 + order)).sum())


def _probed_grids(plan: Plan) -> tuple[Plan, Plan] | None:
    """A fine grid and a coarse one. None where the product's dates are so many that no step can be spared or added.

    A coarser grid is cheaper, but may agree with the priced one by chance, by more than a target allows.
    """
    looks_above = plan.settings.target_error and not plan.job.policy and _can_refine(plan)
    return (None if looks_above else _below(plan)) or (_above(plan) if _can_refine(plan) else None)


def _can_refine(plan: Plan) -> bool:
    steps = len(plan.timeline.times) - 1
    most = _MOST_EXERCISE_DATES if plan.exercise_dates == steps else _MOST_STEPS
    return RATIO * steps <= (min(most, MAX_DIMENSIONS // plan.noise.factors) if plan.noise.bridge else most)


def _below(plan: Plan) -> tuple[Plan, Plan] | None:
    """The plan's grid and a coarser one, unless the dates that every grid must have leave too little to take away."""
    timeline, product = plan.timeline, plan.trade.product
    dates = np.concatenate([event_dates(product), plan.market.pillars(product.maturity), [product.maturity]])
    drops = np.flatnonzero(timeline.cash.any(axis=1))
    nodes = coarsened(np.unique(np.concatenate([[0], timeline.nodes(dates), drops - 1, drops])))
    if _bias_scale(timeline.times[nodes], 1) < 2 * _bias_scale(timeline.times, 1):
        return None
    try:
        return _on_one_noise(plan, plans_for([plan.trade], [timeline.times[nodes]])[0], nodes)
    except InputError:  # The model cannot take steps so long.
        return None


def _above(plan: Plan) -> tuple[Plan, Plan]:
    """A finer grid, with the same seed and tilt, and the plan's."""
    times, nodes = refined(plan.timeline.times)
    [fine], tilt = plans_for([plan.trade], [times]), plan.noise.tilt
    fine = weighed(fine) if plan.noise.is_weighed else fine
    tilt = tilt and Tilt.of(tilt.drifts, fine.timeline.spans, tilt.unit, tilt.fade)
    return _on_one_noise(on_noise(fine, replace(fine.noise, seed=plan.noise.seed, tilt=tilt)), plan, nodes)


def _on_one_noise(fine: Plan, coarse: Plan, nodes: HostArray) -> tuple[Plan, Plan]:
    """On new paths. `nodes` are those of the fine grid that make up the coarse one."""
    noise = fine.noise.reseeded()
    merged = replace(noise, steps=np.uint64(len(nodes) - 1), merging=Merging.of(fine.timeline.times, nodes))
    return on_noise(fine, noise), on_noise(coarse, merged)
