"""The bias of a time grid: measured from coarse and fine grids on the same paths, and then taken out.

A cheap probe comes first. Where it shows a bias that matters, the price gains the differences up to ever finer grids,
each on as few paths as it needs (Giles's multilevel method), and the last is extrapolated to steps of no length.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpupricer.arrays import HostArray
from gpupricer.backends import padded
from gpupricer.errors import InputError
from gpupricer.estimate import Estimate
from gpupricer.montecarlo.noise.merging import RATIO, coarsened, refined
from gpupricer.montecarlo.runs import Run, Runner
from gpupricer.montecarlo.simulated_trade import SimulatedTrade
from gpupricer.progress import Report

# Pseudo-random paths come in this many groups, whose spread gives a difference its error bar. A short run has
# fewer, since eager code takes them one at a time.
_GROUPS, _FEW_GROUPS, _SHORT_RUN = 32, 8, 2**12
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


class Correction(NamedTuple):
    """What to add to a price, and the size of the bias that is left."""

    change: Estimate = Estimate()
    bias: float = 0.0


class Level(NamedTuple):
    fine: Run
    coarse: Run
    # Whether the fine grid is finer than the priced one, so that the difference belongs in the price.
    is_above: bool
    # The fine grid's own bias, as a share of the difference.
    beyond: float

    def difference(self, number: int = 0, is_last: bool = True) -> Estimate:
        """What it adds to the price. Each level has paths of its own, which its number names."""
        weight = self.is_above + self.beyond * is_last
        return Estimate.of_groups(weight * (self.fine.means - self.coarse.means), ("level", number))

    @property
    def cost(self) -> float:
        return self.fine.samples * (self.fine.trade.work + self.coarse.trade.work)


def _bias_scale(times: HostArray, order: float) -> float:
    return float((np.diff(times) ** (1 + order)).sum())


def _below(trade: SimulatedTrade) -> tuple[SimulatedTrade, SimulatedTrade] | None:
    """The trade's grid and a coarser one, unless its dates leave too little to take away."""
    times, nodes = trade.law.times, coarsened(trade.fixed_nodes())
    if _bias_scale(times[nodes], 1) < 2 * _bias_scale(times, 1):
        return None
    try:
        return (fine := trade.reseeded()), trade.on_grid(times[nodes]).on_paths_of(fine, nodes)
    except InputError:  # The model cannot take steps so long.
        return None


def _above(trade: SimulatedTrade) -> tuple[SimulatedTrade, SimulatedTrade]:
    times, nodes = refined(trade.law.times)
    return (fine := trade.on_grid(times).reseeded()), trade.on_paths_of(fine, nodes)


def _levels(
    runner: Runner, known: Sequence[Run], pairs: Sequence[tuple[SimulatedTrade, SimulatedTrade]]
) -> list[Level]:
    """Each pair has one grid in common with a known run, whose controls it takes, and its rule if the dates allow."""
    sides = [(run, trade) for run, pair in zip(known, pairs, strict=True) for trade in pair]
    lacking = [at for at, (run, trade) in enumerate(sides) if trade.exercise_dates != run.trade.exercise_dates]
    rules = dict(zip(lacking, runner.rules([sides[at][1] for at in lacking]), strict=True))
    lead = known[0]
    replicas = lead.replicas if lead.trade.generator.bridge else _GROUPS if lead.samples > _SHORT_RUN else _FEW_GROUPS
    runs = [Run(trade, rules.get(at, run.rule), run.fit, replicas) for at, (run, trade) in enumerate(sides)]
    levels = []
    for run, fine, coarse in zip(known, runs[::2], runs[1::2], strict=True):
        assert run.trade.step_error
        own, other = (_bias_scale(each.trade.law.times, run.trade.step_error.order) for each in (fine, coarse))
        levels.append(Level(fine, coarse, len(fine.trade.law.times) > len(run.trade.law.times), own / (other - own)))
    return levels


def _extend(runner: Runner, levels: Sequence[Level], samples: float) -> None:
    """To a power of two, at which Sobol's points are at their best."""
    if levels:
        count = 2 ** round(math.log2(max(samples, _FEWEST_SAMPLES) / levels[0].fine.replicas))
        runner.extend([run for level in levels for run in (level.fine, level.coarse)], count)


def corrections(runner: Runner, runs: Sequence[Run], most_samples: int) -> list[Correction]:
    """For runs of one shape that have come equally far. Their probes share their launches."""

    def climbed(own: Runner, start: tuple[Run, Level | None], progress: Report) -> Correction:
        run, probe = start
        return _Ladder(own, run, probe, most_samples).correction() if probe else Correction()

    return runner.each(climbed, list(zip(runs, _probes(runner, runs), strict=True)))


def _probes(runner: Runner, runs: Sequence[Run]) -> list[Level | None]:
    """None where the product's own dates are so many that no step can be spared, and none added."""
    pairs = {at: pair for at, run in enumerate(runs) if (pair := _probed_grids(run.trade))}
    levels = _levels(runner, [runs[at] for at in pairs], list(pairs.values())) if pairs else []
    for is_above, share in ((False, _SHARE_BELOW), (True, _SHARE_ABOVE)):
        _extend(runner, [level for level in levels if level.is_above == is_above], share * runs[0].samples)
    found = dict(zip(pairs, levels, strict=True))
    return [found.get(at) for at in range(len(runs))]


def _probed_grids(trade: SimulatedTrade) -> tuple[SimulatedTrade, SimulatedTrade] | None:
    """A coarser grid is cheaper, but may agree with the priced one by chance, by more than a target allows."""
    looks_above = trade.settings.target_error and not trade.stopping and _can_refine(trade)
    return (None if looks_above else _below(trade)) or (_above(trade) if _can_refine(trade) else None)


def _can_refine(trade: SimulatedTrade) -> bool:
    steps = len(trade.law.times) - 1
    most = _MOST_EXERCISE_DATES if trade.exercise_dates == steps else _MOST_STEPS
    return RATIO * steps <= min(most, trade.most_steps)


class _Ladder:
    """A run and the levels above it."""

    def __init__(self, runner: Runner, base: Run, probe: Level, most_samples: int) -> None:
        self._runner, self._base, self._levels = runner, base, [probe]
        self._most_samples, self._target = most_samples, base.target

    def correction(self) -> Correction:
        if (bias := self._probed()) <= self._allowed(0.0) or self._base.trade.settings.steps:
            return Correction(bias=bias)
        while True:
            self._balance()
            found, top = self._so_far(), self._levels[-1].fine
            is_full = sum(level.is_above for level in self._levels) >= (
                _MOST_FOR_TARGET if self._target else _MOST_LEVELS
            )
            is_small = found.bias <= max(self._allowed(found.change.stderr), self._base.negligible_bias)
            if is_small or is_full or not _can_refine(top.trade):
                return found
            self._levels += _levels(self._runner, [top], [_above(top.trade)])
            _extend(self._runner, self._levels[-1:], _SHARE_ABOVE * top.samples)

    def _allowed(self, stderr: float) -> float:
        if self._target:
            return float(self._target) * math.sqrt(1 - SAMPLING_SHARE**2)
        return _SMALL * math.hypot(self._base.moments.stderr, stderr)

    def _probed(self) -> float:
        """The size of the priced grid's bias, from as many paths as show whether it matters."""
        [probe] = self._levels
        while True:
            found = probe.difference()
            bias, noise = found.value, found.stderr
            # Noise adds to the square of an estimate.
            size = math.sqrt(max(bias**2 - noise**2, 0.0))
            is_small = max(size, _SMALL * noise) <= self._allowed(0.0) or _CLEARLY * noise < self._base.negligible_bias
            if is_small or size > _CLEARLY * noise or not self._doubled(probe):
                return size

    def _doubled(self, level: Level) -> bool:
        if has_room := level.fine.samples < self._base.samples:
            _extend(self._runner, [level], 2 * level.fine.samples)
        return has_room

    def _parts(self) -> list[Estimate]:
        return [level.difference(number, level is self._levels[-1]) for number, level in enumerate(self._levels)]

    def _so_far(self) -> Correction:
        parts, last, step_error = self._parts(), self._levels[-1], self._base.trade.step_error
        assert step_error
        extrapolated = parts[-1].value * last.beyond / (last.is_above + last.beyond)
        return Correction(sum(parts, Estimate()), step_error.doubt * abs(extrapolated))

    def _balance(self) -> None:
        """Paths go where they cut the most variance for their cost, until that is the base run or the target is met."""
        base = self._base
        while True:
            errors = [part.stderr for part in self._parts()]
            if self._target and math.hypot(base.moments.stderr, *errors) <= SAMPLING_SHARE * self._target:
                return
            gains = [error**2 / level.cost for error, level in zip(errors, self._levels, strict=True)]
            # Doubling a level quarters its gain, so this leaves it within a factor of two of the base's.
            is_behind = max(gains) > 2 * base.moments.stderr**2 / (base.samples * base.trade.work)
            if is_behind and self._doubled(self._levels[int(np.argmax(gains))]):
                continue
            if not self._target or base.samples >= self._most_samples:
                return
            more = 2 * base.count if base.replicas > 1 else padded(math.ceil(_GROWTH * base.count))
            self._runner.extend([base], min(more, self._most_samples // base.replicas))
